"""A sweep's finished combination of a scheme and values, and its rows in the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from airbed.config.timing import data_share
from airbed.display import palette
from airbed.results.bill import Bill
from airbed.results.intervals import Estimate, estimate
from airbed.results.summary import bill_of
from airbed.studies.sweeps.grid import Combination
from airbed.studies.sweeps.points import Point
from airbed.studies.sweeps.result import Result
from airbed.studies.sweeps.timings import Timing
from airbed.studies.tables import Row, text_of
from airlink.names import BS, UE
from airlink.scores import RATES, SCORES, UPLINK_RATES, Score
from nodes.loading.catalogue import BUILT_IN


@dataclass(frozen=True)
class Measured:
    combination: Combination
    point: Point
    result: Result
    timing: Timing | None = None

    @property
    def realisations(self) -> int:
        return self.point.job.plan.air_settings.realisations

    @property
    def shown_as(self) -> str:
        """The name that the palette knows it by. A file that could pass for a built-in says what it is."""
        plan = self.point.job.plan
        name = self.combination.scheme
        if plan.built_in:
            return name
        if plan.scheme.name.endswith(palette.edited("")):
            return f"{name}: {plan.scheme.name}"
        namesake = Path(name).stem.replace("_", "-")
        return f"{name}: {plan.scheme.name}" if namesake in BUILT_IN.keys() - {plan.scheme.name} else name

    @cached_property
    def totals(self) -> dict[Score, Estimate]:
        """Each score that it has, at the end of training."""
        return {score: total for score in SCORES if (total := self.result.total(score, self.realisations))}

    @cached_property
    def bill(self) -> Bill:
        return bill_of(self.point.job, self.result.arrays)

    @property
    def curves(self) -> dict[Score, list[Estimate]]:
        """Each score that it has for every iteration."""
        setups = np.arange(self.result.drops) // self.realisations
        return {
            score: [estimate(by_drop, setups) for by_drop in curves.T]
            for score in SCORES
            if (curves := self.result.curves(score)) is not None
        }

    @property
    def broke(self) -> tuple[str, ...]:
        """The roles whose excess over their power limit the air let through."""
        if self.point.job.plan.air_settings.enforce_power:
            return ()
        return tuple(role for role in (BS, UE) if self.result.share_over_limit(role))

    def row(self) -> Row:
        result = self.result
        scenario = self.point.job.scenario
        totals = self.totals
        row = {
            **self._named(),
            **_columns(RATES, totals[RATES]),
            "weakest_ue_rate": float(result.ue_rates.min(axis=1).mean()),
            "ue_over_limit": result.share_over_limit(UE),
            "backhaul_bytes_per_drop": float(result.backhaul_bytes.mean()),
            "iterations": float(result.last_iteration.mean()),
            "drops": result.drops,
            "status": "degraded" if result.degraded.any() else "ok",
            "seed": scenario.run.seed,
            "point": f"points/{self.point.key}.npz",
        }
        if frames := scenario.training.block_frames:
            share = data_share(result.last_iteration, frames, self.point.phases, scenario)
            row["effective_sum_rate"] = float((result.sum_rates[:, -1] * share).mean())
        row |= {
            "bs_over_limit": result.share_over_limit(BS),
            "power_limit": scenario.training.power_limit,
            "setups": result.drops // self.realisations,
        }
        for score, total in totals.items():
            row |= _columns(score, total)
        if (uplink := result.by_ue(UPLINK_RATES)) is not None:
            row["uplink_weakest_ue_rate"] = float(uplink.min(axis=1).mean())
        row |= vars(self.timing) if self.timing else {}
        for name, value in vars(self.bill).items():
            row[f"{name}_per_{'setup' if name == 'planning_bytes' else 'drop'}"] = float(value)
        return row

    def curve_rows(self) -> Sequence[Row]:
        rows = [
            self._named() | {"iteration": iteration} for iteration in range(self.result.sum_rates.shape[1])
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
