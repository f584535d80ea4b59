"""Means with their confidence intervals."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Real


class Estimate(NamedTuple):
    """A mean and its 95% confidence interval, which is NaN for one independent sample."""

    mean: float
    low: float
    high: float

    def columns(self, name: str, prefix: str = "") -> dict[str, float]:
        return {name: self.mean, f"{prefix}ci95_low": self.low, f"{prefix}ci95_high": self.high}


def estimate(samples: Real, setups: NDArray[np.int64] | None = None) -> Estimate:
    """Student's t interval for the mean of the samples.

    `setups` numbers the set-up or scene of each sample. Those of one share positions and shadowing, so the
    interval counts set-ups. If all are whole, it is the usual interval over their means.
    """
    mean = float(np.mean(samples))
    deviations: NDArray[Any] = samples - mean
    if setups is not None:
        deviations = np.bincount(np.unique(setups, return_inverse=True)[1], deviations)
    if (count := len(deviations)) < 2:
        return Estimate(mean, math.nan, math.nan)
    from scipy.special import stdtrit  # slow to import, and a run of one drop needs none of it

    error = math.sqrt(count / (count - 1) * np.sum(deviations**2)) / len(samples)
    half = float(stdtrit(count - 1, 0.975)) * error
    return Estimate(mean, mean - half, mean + half)


def estimate_ratio(above: Real, below: Real) -> Estimate:
    """The ratio of the means of two independent sets of positive samples, such as times.

    Its interval is Welch's for the ratio's logarithm, whose variance is the sum of the means' relative ones.
    """
    ratio = float(above.mean() / below.mean())
    if min(len(above), len(below)) < 2:
        return Estimate(ratio, math.nan, math.nan)
    from scipy.special import stdtrit

    parts = [(float(x.var(ddof=1) / len(x) / x.mean() ** 2), len(x) - 1) for x in (above, below)]
    if not (variance := sum(part for part, _ in parts)):
        return Estimate(ratio, ratio, ratio)
    freedom = variance**2 / sum(part**2 / degrees for part, degrees in parts)
    factor = math.exp(float(stdtrit(freedom, 0.975)) * math.sqrt(variance))
    return Estimate(ratio, ratio / factor, ratio * factor)


def repeats_its_draws(spec: str) -> bool:
    """Whether a valid fault is random, yet the same in every drop, so that no interval covers its chance."""
    who, _, when = spec.replace(" ", "").lower().partition("@")
    options = dict(pair.split("=") for pair in when.split(",")[1:])
    if options.get("independent") != "false":
        return False
    p = float(options.get("p", 1))
    jitter_ms = float(options.get("jitter_ms", options.get("jitter", 0)))
    varies = jitter_ms > 0 or options.get("dist", "uniform") != "uniform" or "%" in who
    return 0 < p < 1 or (p == 1 and varies)
