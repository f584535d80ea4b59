"""A sweep's finished points, and their rows in sweep.csv and curves.csv."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from airbed.display import palette
from airbed.results.intervals import Estimate, estimate
from airbed.results.metrics import EFFECTIVE, ELAPSED, METRICS, Drops, broken_limits
from airbed.results.summary import bill_of
from airbed.studies.sweeps.grid import Combination, says_how_it_runs
from airbed.studies.sweeps.points import Point, by_the_clock
from airbed.studies.sweeps.scaling import BATCH, WORKERS
from airbed.studies.sweeps.timings import Timed
from airbed.studies.tables import Row, text_of
from airlink.scores import RATES, SCORES, Score
from nodes.loading.catalogue import BUILT_IN

# These columns of sweep.csv follow the varied keys in this order, whatever is added after them.
_FIRST_COLUMNS = (
    *("sum_rate", "ci95_low", "ci95_high", "weakest_ue_rate", "ue_over_limit", "backhaul_bytes_per_drop"),
    *("iterations", "drops", "status", "seed", "point"),
)


@dataclass(frozen=True)
class SpeedUp:
    axis: str
    over: Any  # the axis's first value
    measured: Estimate
    ideal: float | None  # if the workers shared all the work, or a larger batch took no longer


class Measured:
    """A finished combination of a scheme and values."""

    def __init__(self, combination: Combination, point: Point, drops: Drops, timed: Timed | None) -> None:
        self.scheme = combination.scheme
        self.values = combination.values
        self.point = point
        self.drops = drops
        self.timed = timed
        self.speed_up: SpeedUp | None = None
        self.setups = len(set(drops.setups.tolist()))
        self.status = "degraded" if drops.arrays["degraded"].any() else "ok"
        self.bill = bill_of(point.job, drops.arrays)
        self.metrics = drops.metrics()
        self.broke = tuple(broken_limits(self.metrics, drops.scenario))
        self.totals = {score: total for score in SCORES if (total := drops.interval(score))}  # at the end
        self.intervals = {score.total: total for score, total in self.totals.items()}  # by metric
        if (effective := drops.effective_sum_rates()) is not None:
            self.intervals[EFFECTIVE.name] = estimate(effective, drops.setups)

    def compare(self, base: "Measured", axis: str) -> None:
        """Set its speed-up over the point that has the first value of this axis."""
        assert self.timed and base.timed
        first = base.values[axis]
        ideal = self.values[axis] / first if axis in (WORKERS, BATCH) else None
        self.speed_up = SpeedUp(axis, first, self.timed.speed_up_over(base.timed), ideal)

    @property
    def shown_as(self) -> str:
        """The name that the palette knows it by. A file that could pass for a built-in says what it is."""
        plan = self.point.job.plan
        namesake = Path(self.scheme).stem.replace("_", "-") in BUILT_IN.keys() - {plan.scheme.name}
        mistakable = namesake or plan.scheme.name.endswith(palette.edited(""))
        return f"{self.scheme}: {plan.scheme.name}" if mistakable and not plan.source.trusted else self.scheme

    @cached_property
    def curves(self) -> dict[Score, list[Estimate]]:
        return {score: self.drops.curve(score) for score in SCORES}

    @property
    def elapsed_s(self) -> list[float]:
        """The mean network time at each iteration."""
        return list(map(float, self.drops.arrays[ELAPSED.name].mean(axis=0)))

    def row(self) -> Row:
        scenario = self.point.job.scenario
        row = self._named() | dict.fromkeys(_FIRST_COLUMNS)
        row |= {
            "drops": len(self.drops),
            "status": self.status,
            "seed": scenario.run.seed,
            "point": self.point.file,
            "power_limit": scenario.training.power_limit,
            "setups": self.setups,
        }
        for metric in METRICS:
            if metric.name in self.intervals:
                row |= _columns(metric.name, self.intervals[metric.name])
            elif metric.name in self.metrics:
                row[metric.column or metric.name] = self.metrics[metric.name]
        row |= self.timed.columns() if self.timed else {}
        row |= _columns("speed_up", self.speed_up.measured) if self.speed_up else {}
        for name, value in vars(self.bill).items():
            row[f"{name}_per_{'setup' if name == 'planning_bytes' else 'drop'}"] = float(value)
        return row

    def curve_rows(self) -> Sequence[Row]:
        rows = [self._named() | {"iteration": n} for n in range(self.drops.sum_rates.shape[1])]
        for score, curve in self.curves.items():
            for row, total in zip(rows, curve, strict=False):
                row |= _columns(score.total, total)
        return [row | {ELAPSED.name: s} for row, s in zip(rows, self.elapsed_s, strict=True)]

    def _named(self) -> dict[str, Any]:
        values = {key: text_of(value) if value is None else value for key, value in self.values.items()}
        return {"scheme": self.scheme, **values}


def _columns(name: str, total: Estimate) -> dict[str, float]:
    """The interval of `hardening_sum_rate` is in `hardening_ci95_low` and so on."""
    prefix = name.removesuffix(RATES.total)
    return total.columns(name, prefix if prefix != name else f"{prefix}_")


def by_rates(measured: Sequence[Measured]) -> Sequence[Measured]:
    """Without the axes that change no rate, and so with each set of rates once."""
    if any(by_the_clock(one.point.job.plan) for one in measured):
        return measured
    distinct: dict[tuple[str, ...], Measured] = {}
    for one in map(copy, measured):
        one.values = {name: value for name, value in one.values.items() if not says_how_it_runs(name)}
        distinct.setdefault((one.scheme, *map(text_of, one.values.values())), one)
    return list(distinct.values())
