"""A correct scheme with a UE and a BS of its own, into which the tests put slips."""

import numpy as np

from nodes.maths import herm, solve_bounded, within_power
from nodes.scheme import DL, UL1, UL2, BaseStation, Scheme, UserEquipment


class UE(UserEquipment):
    def uplink(self, phase, beta):
        if phase == "ul1":
            return np.sqrt(beta["ul1"] * self.weight) * self.v @ herm(self.p)
        return np.sqrt(beta["ul2"]) * self.weight * self.v @ (herm(self.v) @ self.Y)


class BS(BaseStation):
    def prepare(self):
        self.move = 0

    def update(self, heard):
        Y1, A = self.covariance(heard)
        R = (Y1 @ self.P * np.sqrt(self.weights) - heard.unscaled("ul2") @ self.P) / self.tau + A @ self.W
        best = solve_bounded(A, R, self.power)
        step = self.setup.step or 0.1
        self.move = step * (best - self.W) + self.setup.options["momentum"] * self.move
        self.W = within_power(self.W + self.move, self.power)


SCHEME = Scheme(
    name="ota-momentum",
    summary="Algorithm 4 with momentum",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
    options={"momentum": 0.3},
)
