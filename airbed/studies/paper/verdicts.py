"""The rules by which a claim is judged. There is one tolerance for each kind of statement."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from airbed.results.intervals import estimate
from airlink.arrays import Real

REPRODUCED = "reproduced"
NOT_REPRODUCED = "not reproduced"
UNDECIDED = "undecided"

ABOUT = 0.10  # "about X": this share of X either way
SAME = 0.05  # "nearly the same": this share of the second rate
CONSTANT = 0.10  # "roughly constant": this share of the mean either way
PROBABILITY = 0.05
ITERATIONS = 2


class Judgement(NamedTuple):
    word: str
    rule: str


def holds(condition: bool, rule: str) -> Judgement:
    return Judgement(REPRODUCED if condition else NOT_REPRODUCED, rule)


def about(gain: float, claimed: float) -> Judgement:
    low, high = claimed * (1 - ABOUT), claimed * (1 + ABOUT)
    return holds(low <= gain <= high, f"gain of {low:.1%} to {high:.1%}")


def within(value: float, claimed: float, tolerance: float) -> Judgement:
    return holds(abs(value - claimed) <= tolerance + 1e-12, f"{claimed:g} ± {tolerance:g}")


def same(gaps: Iterable[float]) -> Judgement:
    return holds(all(abs(gap) <= SAME for gap in gaps), f"within {SAME:.0%} of each other")


def constant(values: Sequence[float]) -> Judgement:
    mean = float(np.mean(values))
    steady = all(abs(value - mean) <= CONSTANT * abs(mean) for value in values)
    return holds(steady, f"each within {CONSTANT:.0%} of their mean")


def positive(differences: Iterable[Real]) -> Judgement:
    """An ordering. Each difference is taken drop by drop, on the same channels."""
    rule = "95% interval of each difference above 0"
    estimates = [estimate(each) for each in differences]
    if any(each.high <= 0 for each in estimates):
        return Judgement(NOT_REPRODUCED, rule)
    return Judgement(REPRODUCED if all(each.low > 0 for each in estimates) else UNDECIDED, rule)
