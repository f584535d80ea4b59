"""A scheme with a learned part: the paper's over-the-air design, with a trained step for each iteration.

Run it with:  airbed run --scheme examples/learned/ota_learned.py --iterations 10 --audit
train.py makes its data file, weights.npz.
"""

import io

import numpy as np

from nodes.maths import energy, solve_bounded, within_power
from nodes.scheme import BaseStation, LimitedUE, Scheme


class BS(BaseStation):
    def prepare(self):
        with np.load(io.BytesIO(self.read("weights.npz"))) as weights:
            self.steps, self.momenta = weights["step"], weights["momentum"]
        self.move = 0

    def update(self, heard):
        Y1, A = self.covariance(heard)
        R = (Y1 @ self.P * np.sqrt(self.weights) - heard.unscaled("ul2") @ self.P) / self.tau + A @ self.W
        i = min(heard.iteration, len(self.steps) - 1)  # the last pair also serves all later iterations
        self.move = self.steps[i] * (solve_bounded(A, R, self.power) - self.W) + self.momenta[i] * self.move
        self.W = within_power(self.W + self.move, self.power)
        self.trace("move", np.sqrt(energy(self.move) / self.power))


SCHEME = Scheme(
    name="ota-learned",
    summary="Algorithm 4 with learned steps and momenta",
    bs=BS,
    ue=LimitedUE,
    files=("weights.npz",),
)
