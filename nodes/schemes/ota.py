"""Algorithm 4 of the paper: distributed precoding by over-the-air signalling."""

from collections.abc import Mapping

import numpy as np

from nodes.maths import herm, product, solve_bounded
from nodes.scheme import DL, UL1, UL2, BaseStation, Complex, Heard, Real, Scheme, UserEquipment

STEP = 0.1


class UE(UserEquipment):
    """S.2 (the combiner) and S.3 (UL-1) are the defaults."""

    shares_batches = True

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        if phase == "ul1":
            return super().uplink(phase, beta)
        # S.4: echo the combined downlink, √β₂ ω v vᴴ Y.
        return product(np.sqrt(beta["ul2"]) * self.weight * self.v, herm(self.v) @ self.Y)


class BS(BaseStation):
    """S.1 (the DL) is the default."""

    shares_batches = True

    def update(self, heard: Heard) -> None:
        # S.5. Y₂ P/τ estimates Σ_b' Φ_bb' W_b'. Less this BS's own part A W, that is the cross term.
        Y1, A = self.covariance(heard)
        cross = self.correlate(heard.unscaled("ul2")) - A @ self.W
        R = self.correlate(Y1, np.sqrt(self.weights)) - cross
        alpha = self.setup.step or STEP
        self.W = (1 - alpha) * self.W + alpha * solve_bounded(A, R, self.power)


SCHEME = Scheme(
    name="ota",
    summary="The paper's Algorithm 4: cross terms travel over the air",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
    streams=True,
)
