"""A scheme of your own: the paper's over-the-air design, with momentum at the BS.

Run it with:  airbed run --scheme examples/ota_momentum.py --audit
"""

import numpy as np

from nodes.maths import solve_bounded, within_power
from nodes.scheme import DL, UL1, UL2, BaseStation, LimitedUE, Scheme


class BS(BaseStation):
    def prepare(self):
        self.move = 0

    def update(self, heard):
        Y1, A = self.covariance(heard)
        R = (Y1 @ self.P * np.sqrt(self.weights) - heard.unscaled("ul2") @ self.P) / self.tau + A @ self.W
        best = solve_bounded(A, R, self.power)
        step = self.setup.step or 0.3 / (1 + heard.iteration / 3)
        self.move = step * (best - self.W) + self.setup.options["momentum"] * self.move
        self.W = within_power(self.W + self.move, self.power)


SCHEME = Scheme(
    name="ota-momentum",
    summary="Algorithm 4 with momentum",
    bs=BS,
    ue=LimitedUE,
    iteration=(DL, UL1, UL2),
    options={"momentum": 0.3},
)
