"""Airbed's extension of Algorithm 4. It is not in the paper.

The three phases stay. In UL-2 a UE sends only its error, not an echo of the whole downlink, and it
always keeps its power limit. Dai, Liu, Wang and Jiang published the sending of the error before us, with
gradient steps; docs/algorithms.md cites them.

Let G hold the effective channels H_bk u_k, and let E = I − Gᴴ W be the error that the UEs see, up
to their own scaling. If every BS set W_b ← W_b + W_b E, the error would become E²: a Newton-Schulz
step. No BS can see E. But UL-1 gives it C = G_b, and UL-2 gives it C E, so C⁺ (C E) estimates the
rows of E for the UEs that it hears best. Those are the UEs that it serves, and so the rows that
matter in W_b E. Whatever gain a UE applies cancels, as long as it is the same on both uplinks.

residual/fairness.py has the option `fairness`, residual/pace.py the step's size for that and for a moving
channel, and residual/reuse.py the step on reused pilots.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from nodes.maths import energy, herm, product, ratio, row_energy, solve_loaded
from nodes.scheme import DL, UL1, UL2, Complex, Heard, Real, Scheme, skipping_drops

from .parts.cover_codes import CoverCodedBS, CoverCodedUE
from .residual import fairness, reuse
from .residual.pace import Pace

STEP = 0.5  # where the step ends up: below 1, to average the training noise
STEP_DECAY = 0.75  # per iteration, from `first_step`, which is above 1 because the estimate of E is shrunk
START_LOADING = 3.0  # in units of the mean eigenvalue of C Cᴴ plus the noise
PILOT_LOADING = 0.02  # bounds the noise gain of separating pilots that are not orthogonal
LEAST_GAIN = 0.2  # so that a UE that joins late is heard
AUDIBLE = 2.0  # a UE that hears no more than this many noise powers has no say in β₂


class UE(CoverCodedUE):
    shares_batches = True

    def prepare(self) -> None:
        self.e: Complex = np.zeros((self.drops, self.v.shape[2], self.tau), complex)
        self.gain: Real = np.zeros((self.drops, self.v.shape[2]))
        self.mse: Real = np.zeros_like(self.gain)

    def learn(self, Y: Complex, iteration: int) -> None:
        super().learn(Y, iteration)
        self.e = herm(self.p) - herm(self.v) @ Y
        self.mse = row_energy(self.e) / self.tau
        # 1 − mse is SINR/(1 + SINR): where not all can be served, the hopeless make way for the rest.
        gain = fairness.backed_off(self, np.maximum(1 - self.mse, LEAST_GAIN), iteration)
        self.gain = np.sqrt(self.weight / self.weights.max()) * gain

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        audible = energy(self.Y) > AUDIBLE * self.N * self.tau * self.setup.ue_noise
        _, first, second = self._beams(self.gain)
        needed = {"ul1": first * audible, "ul2": second * audible}
        return fairness.reported(self, needed | {"ul1": np.ones(self.drops)}, needed)

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        gain = fairness.above_noise(self, self.gain, beta["ul1"])
        # u is shortened until both transmissions fit the limit.
        u, first, second = self._beams(gain)
        need = np.maximum(beta["ul1"] * first[:, None, None], beta["ul2"] * second[:, None, None])
        u = u * np.sqrt(beta[phase] * self.power / np.maximum(need, self.power))
        return product(u, herm(self.p) if phase == "ul1" else self.e)

    def _beams(self, gain: Real) -> tuple[Complex, Real, Real]:
        """u, which is v with each column at the length gain/√S, and each uplink's power at β = 1."""
        S = self.v.shape[2]
        if S == 1:
            first = gain[:, 0] ** 2
            u = self.v * ratio(gain[:, 0], np.sqrt(energy(self.v)))[:, None, None]
            return u, first, first * self.mse[:, 0]
        u = self.v * ratio(gain, np.sqrt(S) * np.linalg.norm(self.v, axis=1))[:, None, :]
        return u, energy(u), energy(u @ self.e) / self.tau


class BS(CoverCodedBS):
    shares_batches = True

    def prepare(self) -> None:
        _ = self.pace  # in a shared batch, what update() changes must exist by now

    @cached_property
    def pace(self) -> Pace:
        """Made on first use, as a subclass may have a `prepare` of its own."""
        return Pace(self.setup, STEP, STEP_DECAY)

    def start(self, heard: Heard) -> None:
        if self.setup.reuse:
            self.W = reuse.start(self, heard)
        elif self.setup.random_start:
            super().start(heard)
        else:
            self.W = self.local(heard.Y["sounding"]) * np.sqrt(self.weights)
        self.W = self.at_full_power(self.W)

    def update(self, heard: Heard) -> None:
        def refine() -> None:
            full_step = reuse.move(self, heard) if self.setup.reuse else self._move(heard)
            change = self.pace.change(full_step, lambda: self._afresh(heard), heard.iteration)
            self.W = self.at_full_power(self.W + change)

        def start_late() -> None:
            self.W = self._afresh(heard)

        # After a restart or a lost sounding, there is nothing to refine.
        started = np.asarray(self.W.reshape(self.drops, -1).any(axis=1))
        skipping_drops(~started, self, refine)
        skipping_drops(started, self, start_late)

    def _move(self, heard: Heard) -> Complex:
        """The full step, W C⁺ (C E)."""
        C = self.separate(heard.unscaled("ul1"))
        CE = self.separate(heard.unscaled("ul2"))
        return self.W @ herm(C) @ solve_loaded(C, self.noise / heard.beta["ul1"][:, 0, 0], CE)

    def _afresh(self, heard: Heard) -> Complex:
        """A starting precoder, from UL-1."""
        if self.setup.reuse:
            return reuse.afresh(self, heard)
        return self.at_full_power(self.local(heard.Y["ul1"]))

    def separate(self, Y: Complex) -> Complex:
        """One estimate for each stream, from a block."""
        return self.separate_pilots(Y, PILOT_LOADING)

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
    summary="Airbed's extension, not the paper's: a Newton-Schulz step on the UEs' errors",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
    options={"first_step": 1.3, "refresh": 0.0, "fairness": 0.0},
    percentile=90,
    streams=True,
    reuse=True,
    check=fairness.check,
)
