"""Algorithm 4 of the paper: distributed precoding by over-the-air signalling."""

import numpy as np

from nodes.maths import solve_bounded
from nodes.scheme import DL, UL1, UL2, BaseStation, Heard, LimitedUE, PublicSettings, Scheme

FIRST_STEP = 0.3
HALVED_AFTER = 12  # iterations. Long steps gain quickly, and short ones average the noise of training.
LEAST_STEP = 0.02  # so that the BSs still recover from a failure
LEAST_STEP_IN_MOTION = 0.15


def step_size(setup: PublicSettings, iteration: int, first: float) -> float:
    """α, which falls from `first`. One that the scenario sets stays constant."""
    least = LEAST_STEP_IN_MOTION if setup.doppler else LEAST_STEP
    return setup.step or max(first / (1 + (iteration / HALVED_AFTER) ** 2), least)


class UE(LimitedUE):
    """S.2 (the combiner), S.3 (UL-1) and S.4 (the echo in UL-2) are its base class's."""

    shares_batches = True


class BS(BaseStation):
    """S.1 (the DL) is the default."""

    shares_batches = True

    def update(self, heard: Heard) -> None:
        # S.5. Y₂ P/τ estimates Σ_b' Φ_bb' W_b'. Less this BS's own part A W, that is the cross term.
        Y1, A = self.covariance(heard)
        cross = self.correlate(heard.unscaled("ul2")) - A @ self.W
        R = self.correlate(Y1, np.sqrt(self.weights)) - cross
        alpha = step_size(self.setup, heard.iteration, FIRST_STEP)
        self.W = (1 - alpha) * self.W + alpha * solve_bounded(A, R, self.power)


SCHEME = Scheme(
    name="ota",
    summary="The paper's Algorithm 4: cross terms travel over the air",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
    streams=True,
)
