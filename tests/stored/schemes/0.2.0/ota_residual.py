"""Airbed's own extension of Algorithm 4. It is not in the paper.

The three phases stay. In UL-2 a UE sends only its error, not an echo of the whole downlink, and it
always keeps its power limit.

Let G hold the effective channels H_bk u_k, and let E = I − Gᴴ W be the error that the UEs see, up
to their own scaling. If every BS set W_b ← W_b + W_b E, the error would become E²: a Newton-Schulz
step. No BS can see E. But UL-1 gives it C = G_b, and UL-2 gives it C E, so C⁺ (C E) estimates the
rows of E for the UEs that it hears best. Those are the UEs that it serves, and so the rows that
matter in W_b E. Whatever gain a UE applies cancels, as long as it is the same on both uplinks.

That freedom gives the option `fairness`: UEs that receive well send more softly, so that the BSs hear the
others too. With reused pilots, a BS starts from LP-MMSE and takes the same step per pilot.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from nodes.clusters import precode
from nodes.cover_codes import CoveredEquipment, CoveredStation
from nodes.maths import energy, herm, product, ratio, row_energy, solve_loaded
from nodes.scheme import DL, UL1, UL2, Complex, Heard, Real, Scheme
from nodes.schemes import lp_mmse

STEP = 0.5  # where the step ends up: below 1, to average the training noise
STEP_DECAY = 0.75  # per iteration, from `first_step`, which is above 1 because the estimate of E is shrunk
START_LOADING = 3.0  # in units of the mean eigenvalue of C Cᴴ plus the noise
PILOT_LOADING = 0.02  # bounds the noise gain of separating pilots that are not orthogonal
LEAST_GAIN = 0.2  # so that a UE that joins late is heard
AUDIBLE = 2.0  # a UE that hears no more than this many noise powers has no say in β₂

# At a fairness of 1:
BACK_OFF = (1.75, 0.35)  # a UE's power goes as its SNR to minus this, at first and in the end
BACK_OFF_DECAY = 0.88
LEAST_POWER = 0.01  # of its limit, so that a UE that backs off stays above the noise
HEADROOM = 2.0  # UEs report this much more, so that the weakest are not held at their limit
MOMENTUM = 0.5
FAIR_REFRESH, FAIR_REFRESH_DECAY = 0.15, 0.8
FAIR_STEP, FAIR_STEP_DECAY = 0.05, 0.93


class UE(CoveredEquipment):
    def learn(self, Y: Complex, iteration: int) -> None:
        super().learn(Y, iteration)
        self.e = herm(self.p) - herm(self.v) @ Y
        mse = row_energy(self.e) / self.tau
        # 1 − mse is SINR/(1 + SINR): where not all can be served, the hopeless make way for the rest.
        gain = np.maximum(1 - mse, LEAST_GAIN)
        if fairness := self.setup.options.get("fairness"):
            gain = gain ** (1 - fairness) * self._back_off(iteration) ** fairness
        if mse.shape[1] == 1:
            mse, gain = mse[:, 0], gain[:, 0]
        self.mse, self.gain = mse, np.sqrt(self.weight / self.weights.max()) * gain  # [D], or [D, S]

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        audible = energy(self.Y) > AUDIBLE * self.N * self.tau * self.setup.ue_noise
        _, first, second = self._beams(self.gain)
        if fairness := self.setup.options.get("fairness"):
            return {"ul1": first * audible * HEADROOM**fairness, "ul2": second * audible * HEADROOM**fairness}
        return {"ul1": np.ones(self.drops), "ul2": second * audible}

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        gain = self.gain
        if fairness := self.setup.options.get("fairness"):
            least = fairness * LEAST_POWER * self.weight / self.weights.max() * self.power / beta["ul1"]
            gain = np.maximum(gain.T, np.sqrt(least[:, 0, 0])).T
        # u is shortened until both transmissions fit the limit.
        u, first, second = self._beams(gain)
        need = np.maximum(beta["ul1"] * first[:, None, None], beta["ul2"] * second[:, None, None])
        u = u * np.sqrt(beta[phase] * self.power / np.maximum(need, self.power))
        return product(u, herm(self.p) if phase == "ul1" else self.e)

    def _beams(self, gain: Real) -> tuple[Complex, Real, Real]:
        """u, which is v with each column at the length gain/√S, and each uplink's power at β = 1."""
        S = self.v.shape[2]
        if S == 1:
            first = gain**2
            return self.v * ratio(gain, np.sqrt(energy(self.v)))[:, None, None], first, first * self.mse
        u = self.v * ratio(gain, np.sqrt(S) * np.linalg.norm(self.v, axis=1))[:, None, :]
        return u, energy(u), energy(u @ self.e) / self.tau

    def _back_off(self, iteration: int) -> Real:
        """A gain [D, S] that falls with the SNR behind each combiner: steeply at first, and then gently."""
        signal = np.abs(np.vecdot(self.v.mT, (self.Y @ self.p).mT)) / self.tau
        snr = ratio(signal, np.linalg.norm(self.v, axis=1)) ** 2 / self.setup.ue_noise
        first, last = BACK_OFF
        gain: Real = np.maximum(snr, 1) ** (-(last + (first - last) * BACK_OFF_DECAY**iteration) / 2)
        return gain


class BS(CoveredStation):
    _last_move: Complex | float = 0.0

    @cached_property
    def despread(self) -> Complex:
        PH = herm(self.P)
        return herm(solve_loaded(PH, PILOT_LOADING * self.tau, PH))  # P (PᴴP + loading·I)⁻¹

    def separate(self, Y: Complex) -> Complex:
        """One estimate for each stream, from a block. Many orthogonal pilots need no inverse."""
        return self.correlate(Y, 1 / (1 + PILOT_LOADING)) if self._by_fft else Y @ self.despread

    def start(self, heard: Heard) -> None:
        if self.setup.random_start:
            super().start(heard)
            if self.setup.reuse:
                self.W = self.W * self.serves[:, None]
        elif self.setup.reuse:
            self.W = precode(self, heard.Y["sounding"], lp_mmse.directions)
        else:
            self.W = self.local(heard.Y["sounding"]) * np.sqrt(self.weights)
        self.W = self.at_full_power(self.W)

    def update(self, heard: Heard) -> None:
        if not self.W.any():  # after a restart there is nothing to refine
            self.W = self._afresh(heard)
            return
        options = self.setup.options
        # With reused pilots each step is too rough a guess for momentum.
        fairness = 0 if self.setup.reuse else options.get("fairness", 0)
        last = self.setup.step or STEP + fairness * (FAIR_STEP - STEP)
        decay = STEP_DECAY + fairness * (FAIR_STEP_DECAY - STEP_DECAY)
        step = last + (options["first_step"] - last) * decay**heard.iteration
        move = self._move_per_pilot(heard, step) if self.setup.reuse else self._move(heard, step)
        if fairness:
            move = self._last_move = move + fairness * MOMENTUM * self._last_move
        W = self.W + move
        # W only ever mixes its own columns, so it must be fed on a moving channel, or as UEs become audible.
        if refresh := options["refresh"] + fairness * FAIR_REFRESH * FAIR_REFRESH_DECAY**heard.iteration:
            W += refresh * self._afresh(heard)
        self.W = self.at_full_power(W)

    def _move(self, heard: Heard, step: float) -> Complex:
        """step · W C⁺ (C E)."""
        C, CE = (self.separate(heard.unscaled(phase)) for phase in ("ul1", "ul2"))
        return step * self.W @ herm(C) @ solve_loaded(C, self.noise / heard.beta["ul1"][:, 0, 0], CE)

    def _move_per_pilot(self, heard: Heard, step: float) -> Complex:
        """The same move for the DL block W Pᴴ. Each UE of the cluster takes the part on its own pilot."""
        turns, Y1 = self.turns(heard.iteration), heard.unscaled("ul1")
        X, noise = (self.W * turns.conj()) @ self._PH, self.tau * self.noise / heard.beta["ul1"][:, 0, 0]
        move = X @ herm(Y1) @ solve_loaded(Y1, noise, heard.unscaled("ul2"))
        return move @ self.P * (turns * self.serves[:, None] * (step / self.tau))

    def _afresh(self, heard: Heard) -> Complex:
        """A starting precoder, from UL-1."""
        if self.setup.reuse:
            return precode(self, heard.Y["ul1"], lp_mmse.directions) * self.turns(heard.iteration)
        return self.at_full_power(self.local(heard.Y["ul1"]))

    def local(self, Y: Complex) -> Complex:
        """Regularised zero-forcing on what this BS hears of the UEs' pilots."""
        C = self.separate(Y)
        loading = START_LOADING * (energy(C) / self.M + len(self.weights) * self.noise)
        return solve_loaded(C, loading, C)

    def at_full_power(self, W: Complex) -> Complex:
        """With pilots that are not orthogonal, the DL block can reach the limit before W does."""
        used = energy(W)
        if self.setup.random_pilots:
            used = np.maximum(used, energy(W @ herm(self.P)) / self.tau)
        return W * np.sqrt(ratio(self.power, used))[:, None, None]


SCHEME = Scheme(
    name="ota-residual",
    summary="Airbed's extension, not the paper's: UEs send only their error, within their power limit",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
    options={"first_step": 1.3, "refresh": 0.0, "fairness": 0.0},
    percentile=90,
    streams=True,
    reuse=True,
)
