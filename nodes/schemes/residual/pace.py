"""How far a BS of `ota-residual` moves in an iteration: plainly, for fairness, and to track a moving channel.

For fairness it takes small steps with momentum. To track, it takes long ones with momentum, because a channel
goes on changing as it has just done. And since W only ever mixes its own columns, it must be fed some of a
fresh precoder: while weak UEs become audible, and for as long as the channel moves.
"""

from collections.abc import Callable

import numpy as np

from nodes.maths import power_of, ratio
from nodes.scheme import Complex, PublicSettings, Real

from . import fairness

# At a fairness of 1.
FAIR_STEP = 0.05
FAIR_STEP_DECAY = 0.93
FAIR_MOMENTUM = 0.5
FAIR_REFRESH = 0.15
FAIR_REFRESH_DECAY = 0.8

HALF_DOPPLER = 0.001  # cycles per iteration, at which tracking is half in force
TRACKING_STEP = 1.0
TRACKING_MOMENTUM = 0.9
TRACKING_RISE = 0.8  # momentum comes in as 1 − this^i, because the first steps do not follow the channel
FEED_PER_CYCLE = 4.0
MOST_FEED = 0.5


class Pace:
    """With no fairness and a still channel, the step falls from `first_step` to `step` by `step_decay`."""

    def __init__(self, setup: PublicSettings, step: float, step_decay: float) -> None:
        self._setup = setup
        by_hand = setup.step or setup.options["refresh"]
        self._doppler = 0.0 if by_hand else setup.doppler
        self._fair = 0 if setup.reuse else fairness.level_of(setup)  # with reuse, too rough for momentum
        self._last_step = setup.step or step + self._fair * (FAIR_STEP - step)
        self._step_decay = step_decay + self._fair * (FAIR_STEP_DECAY - step_decay)
        self._move: Complex | float = 0.0

    def change(self, full_step: Complex, afresh: Callable[[], Complex], iteration: int) -> Complex:
        """What to add to W. `full_step` is a step of size 1, and `afresh` gives a starting precoder."""
        options = self._setup.options
        tracking = self._tracking(full_step)
        last = self._last_step + tracking * (TRACKING_STEP - self._last_step)
        step = last + (options["first_step"] - last) * self._step_decay**iteration
        least = self._fair * FAIR_MOMENTUM
        momentum = least + tracking * (1 - TRACKING_RISE**iteration) * (TRACKING_MOMENTUM - least)
        move: Complex = step * full_step + momentum * self._move
        self._move = move

        feed = min(FEED_PER_CYCLE * self._doppler, MOST_FEED)
        refresh = options["refresh"] + self._fair * FAIR_REFRESH * FAIR_REFRESH_DECAY**iteration
        if not (feed or refresh):
            return move
        fresh = afresh()
        self._move = move + feed * fresh
        refreshed: Complex = self._move + refresh * fresh
        return refreshed

    def _tracking(self, full_step: Complex) -> Real | float:
        """From 0 to 1, by drop. It falls where a step is longer than motion explains, as under faults."""
        if self._setup.reuse or not self._doppler:
            return 0.0
        explained = ((2 * np.pi * self._doppler) ** 2 * self._setup.bs_power) ** 2
        trust = ratio(explained, explained + power_of(full_step) ** 2)
        return trust * (self._doppler / (self._doppler + HALF_DOPPLER))
