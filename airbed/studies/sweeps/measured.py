"""A sweep's finished combination of a scheme and values, and its rows in the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from airbed.config.bill import Bill
from airbed.display import palette
from airbed.results.intervals import Estimate, estimate
from airbed.results.metrics import METRICS, Drops
from airbed.results.summary import bill_of
from airbed.studies.sweeps.grid import Combination
from airbed.studies.sweeps.points import Point, Timing
from airbed.studies.tables import Row, text_of
from airlink.names import BS, UE
from airlink.scores import RATES, SCORES, Score
from nodes.loading.catalogue import BUILT_IN

# These columns of sweep.csv follow the varied keys in this order, whatever is added after them.
_FIRST_COLUMNS = (
    *("sum_rate", "ci95_low", "ci95_high", "weakest_ue_rate", "ue_over_limit", "backhaul_bytes_per_drop"),
    *("iterations", "drops", "status", "seed", "point"),
)


@dataclass(frozen=True)
class Measured:
    combination: Combination
    point: Point
    drops: Drops
    timing: Timing | None = None

    @property
    def realisations(self) -> int:
        return self.point.job.plan.air_settings.realisations

    @property
    def shown_as(self) -> str:
        """The name that the palette knows it by. A file that could pass for a built-in says what it is."""
        plan = self.point.job.plan
        name = self.combination.scheme
        if plan.source.trusted:
            return name
        if plan.scheme.name.endswith(palette.edited("")):
            return f"{name}: {plan.scheme.name}"
        namesake = Path(name).stem.replace("_", "-")
        return f"{name}: {plan.scheme.name}" if namesake in BUILT_IN.keys() - {plan.scheme.name} else name

    @cached_property
    def totals(self) -> dict[Score, Estimate]:
        """Each score that it has, at the end of training."""
        return {score: total for score in SCORES if (total := self.drops.interval(score))}

    @cached_property
    def metrics(self) -> dict[str, float]:
        return self.drops.metrics()

    @cached_property
    def bill(self) -> Bill:
        return bill_of(self.point.job, self.drops.arrays)

    @property
    def curves(self) -> dict[Score, list[Estimate]]:
        """Each score that it has for every iteration."""
        return {
            score: [estimate(by_drop, self.drops.setups) for by_drop in curves.T]
            for score in SCORES
            if (curves := self.drops.curves(score)) is not None
        }

    @property
    def broke(self) -> tuple[str, ...]:
        """The roles whose excess over their power limit the air let through."""
        if self.point.job.plan.air_settings.enforce_power:
            return ()
        return tuple(role for role in (BS, UE) if self.drops.share_over_limit(role))

    @property
    def status(self) -> str:
        return "degraded" if self.drops.arrays["degraded"].any() else "ok"

    def row(self) -> Row:
        scenario = self.point.job.scenario
        row = self._named() | dict.fromkeys(_FIRST_COLUMNS)
        row |= {
            "drops": len(self.drops),
            "status": self.status,
            "seed": scenario.run.seed,
            "point": f"points/{self.point.key}.npz",
            "power_limit": scenario.training.power_limit,
            "setups": len(self.drops) // self.realisations,
        }
        for metric in METRICS:
            if metric.score in self.totals:
                row |= _columns(metric.score, self.totals[metric.score])
            elif metric.name in self.metrics:
                row[metric.column or metric.name] = self.metrics[metric.name]
        row |= vars(self.timing) if self.timing else {}
        for name, value in vars(self.bill).items():
            row[f"{name}_per_{'setup' if name == 'planning_bytes' else 'drop'}"] = float(value)
        return row

    def curve_rows(self) -> Sequence[Row]:
        rows = [
            self._named() | {"iteration": iteration} for iteration in range(self.drops.sum_rates.shape[1])
        ]
        for score, curve in self.curves.items():
            for row, total in zip(rows, curve, strict=True):
                row |= _columns(score, total)
        return rows

    def _named(self) -> dict[str, Any]:
        values = {
            key: text_of(value) if value is None else value for key, value in self.combination.values.items()
        }
        return {"scheme": self.combination.scheme, **values}


def _columns(score: Score, total: Estimate) -> dict[str, float]:
    """The interval of `hardening_sum_rate` is in `hardening_ci95_low` and so on."""
    prefix = score.total.removesuffix(RATES.total)
    return total.columns(score.total, prefix if prefix != score.total else f"{prefix}_")
