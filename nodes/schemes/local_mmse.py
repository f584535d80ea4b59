"""The paper's baseline: each BS ignores what the others send."""

import numpy as np

from nodes.maths import solve_bounded
from nodes.scheme import DL, UL1, BaseStation, Heard, LimitedUE, Scheme

STEP = 1.0


class BS(BaseStation):
    shares_batches = True

    def update(self, heard: Heard) -> None:
        Y1, A = self.covariance(heard)
        R = self.correlate(Y1, np.sqrt(self.weights))
        alpha = self.setup.step or STEP
        self.W = (1 - alpha) * self.W + alpha * solve_bounded(A, R, self.power)


SCHEME = Scheme(
    name="local-mmse",
    summary="The paper's baseline: no coordination between BSs",
    bs=BS,
    ue=LimitedUE,
    iteration=(DL, UL1),
    streams=True,
)
