"""Local MMSE with its steps from a data file, which traces how far each BS moves."""

import io

import numpy as np

from nodes.maths import energy, solve_bounded
from nodes.scheme import DL, UL1, BaseStation, Scheme


class BS(BaseStation):
    def prepare(self):
        self.steps = np.load(io.BytesIO(self.read("steps.npy")))

    def update(self, heard):
        Y1, A = self.covariance(heard)
        step = self.steps[heard.iteration] * self.setup.options["scale"]
        move = step * (solve_bounded(A, self.correlate(Y1), self.power) - self.W)
        self.trace(self.setup.options["trace"], energy(move))
        self.W = self.W + move


SCHEME = Scheme(
    name="stepped",
    bs=BS,
    iteration=(DL, UL1),
    options={"scale": 1.0, "trace": "move"},
    files=("steps.npy",),
)
