"""Airbed's own extension of Algorithm 4. It is not in the paper.

The three phases stay. In UL-2 a UE sends only its error, not an echo of the whole downlink, and it
always keeps its power limit.

Let G hold the effective channels H_bk u_k, and let E = I − Gᴴ W be the error that the UEs see, up
to their own scaling. If every BS set W_b ← W_b + W_b E, the error would become E²: a Newton-Schulz
step. No BS can see E. But UL-1 gives it C = G_b, and UL-2 gives it C E, so C⁺ (C E) estimates the
rows of E for the UEs that it hears best. Those are the UEs that it serves, and so the rows that
matter in W_b E. Whatever gain a UE applies cancels, as long as it is the same on both uplinks.
"""

from collections.abc import Mapping

import numpy as np

from nodes.maths import energy, herm, ratio, solve_loaded
from nodes.scheme import DL, UL1, UL2, BaseStation, Complex, Heard, Real, Scheme, UserEquipment

STEP = 0.5  # where the step ends up: below 1, to average the training noise
STEP_DECAY = 0.75  # per iteration, from `first_step`, which is above 1 because the estimate of E is shrunk
START_LOADING = 3.0  # in units of the mean eigenvalue of C Cᴴ plus the noise
PILOT_LOADING = 0.02  # bounds the noise gain of separating pilots that are not orthogonal
LEAST_GAIN = 0.2  # so that a UE that joins late is heard
AUDIBLE = 2.0  # a UE that hears no more than this many noise powers has no say in β₂


class UE(UserEquipment):
    def learn(self, Y: Complex, iteration: int) -> None:
        super().learn(Y, iteration)
        self.e = herm(self.p) - herm(self.v) @ Y
        self.mse = energy(self.e) / self.tau
        # 1 − mse is SINR/(1 + SINR): where not all can be served, the hopeless make way for the rest.
        self.gain = np.sqrt(self.weight / self.weights.max()) * np.maximum(1 - self.mse, LEAST_GAIN)

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        audible = energy(self.Y) > AUDIBLE * self.N * self.tau * self.setup.ue_noise
        return {"ul1": np.ones(self.drops), "ul2": self.gain**2 * self.mse * audible}

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        # u is v at the length `gain`, or shorter until both transmissions fit the limit.
        fitting = self.power / np.maximum(beta["ul1"], beta["ul2"] * self.mse[:, None, None])
        length = np.minimum(self.gain[:, None, None], np.sqrt(fitting))
        u = self.v * ratio(length, np.sqrt(energy(self.v))[:, None, None])
        X: Complex = np.sqrt(beta[phase]) * u * (herm(self.p) if phase == "ul1" else self.e)
        return X


class BS(BaseStation):
    def prepare(self) -> None:
        PH = herm(self.P)
        self.despread = herm(solve_loaded(PH, PILOT_LOADING * self.tau, PH))  # P (PᴴP + loading·I)⁻¹

    def start(self, heard: Heard) -> None:
        if self.setup.random_start:
            super().start(heard)
        else:
            self.W = self.local(heard.Y["sounding"]) * np.sqrt(self.weights)
        self.W = self.at_full_power(self.W)

    def update(self, heard: Heard) -> None:
        if not self.W.any():  # after a restart there is nothing to refine
            self.W = self.at_full_power(self.local(heard.Y["ul1"]))
            return
        options, last = self.setup.options, self.setup.step or STEP
        step = last + (options["first_step"] - last) * STEP_DECAY**heard.iteration
        C, CE = (heard.unscaled(phase) @ self.despread for phase in ("ul1", "ul2"))
        noise = self.noise / heard.beta["ul1"][:, 0, 0]
        W = self.W + step * self.W @ herm(C) @ solve_loaded(C, noise, CE)  # W + step · W C⁺ (C E)
        if options["refresh"]:  # W only ever mixes its own columns, so on a moving channel it must be fed
            W += options["refresh"] * self.at_full_power(self.local(heard.Y["ul1"]))
        self.W = self.at_full_power(W)

    def local(self, Y: Complex) -> Complex:
        """Regularised zero-forcing on what this BS hears of the UEs' pilots."""
        C = Y @ self.despread
        loading = START_LOADING * (energy(C) / self.M + self.setup.ues * self.noise)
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
    options={"first_step": 1.3, "refresh": 0.0},
    percentile=90,
)
