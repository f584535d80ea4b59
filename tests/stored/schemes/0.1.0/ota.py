"""Algorithm 4 of the paper: distributed precoding by over-the-air signalling."""

from collections.abc import Mapping

import numpy as np

from nodes.maths import herm, solve_bounded
from nodes.scheme import DL, UL1, UL2, BaseStation, Complex, Heard, Real, Scheme, UserEquipment

STEP = 0.1


class UE(UserEquipment):
    """S.2 (the combiner) and S.3 (UL-1) are the defaults."""

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        if phase == "ul1":
            return super().uplink(phase, beta)
        # S.4: echo the combined downlink, √β₂ ω v vᴴ Y.
        echo: Complex = (np.sqrt(beta["ul2"]) * self.weight * self.v) * (herm(self.v) @ self.Y)
        return echo


class BS(BaseStation):
    """S.1 (the DL) is the default."""

    def update(self, heard: Heard) -> None:
        # S.5. Y₂ P/τ estimates Σ_b' Φ_bb' W_b'. Less this BS's own part A W, that is the cross term.
        Y1, A = self.covariance(heard)
        cross = heard.unscaled("ul2") @ (self.P / self.tau) - A @ self.W
        R = Y1 @ (self.P * (np.sqrt(self.weights) / self.tau)) - cross
        alpha = self.setup.step or STEP
        self.W = (1 - alpha) * self.W + alpha * solve_bounded(A, R, self.power)


SCHEME = Scheme(
    name="ota",
    summary="The paper's Algorithm 4: cross terms travel over the air",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
)
