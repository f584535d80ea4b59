"""A finished cell of a sweep, and its rows in the tables."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from airbed.config.timing import data_share
from airbed.display import palette
from airbed.results.intervals import Estimate, estimate
from airbed.studies.grid import Cell
from airbed.studies.points import Point, Result
from airbed.studies.tables import Row, text_of
from airbed.studies.timings import Timing
from airlink.arrays import Real
from airlink.hardening import hardening_rates
from airlink.names import BS, UE
from nodes.catalogue import BUILT_IN


@dataclass(frozen=True)
class Measured:
    cell: Cell
    point: Point
    result: Result
    timing: Timing | None = None

    @property
    def realisations(self) -> int:
        return self.point.job.plan.world.realisations

    @property
    def shown_as(self) -> str:
        """The name that the palette knows it by. A file that could pass for a built-in says what it is."""
        plan, name = self.point.job.plan, self.cell.scheme
        if plan.built_in:
            return name
        if plan.scheme.name.endswith(palette.edited("")):
            return f"{name}: {plan.scheme.name}"
        namesake = Path(name).stem.replace("_", "-")
        return f"{name}: {plan.scheme.name}" if namesake in BUILT_IN.keys() - {plan.scheme.name} else name

    @property
    def sum_rate(self) -> Estimate:
        return self._estimate(self.result.sum_rates[:, -1])

    @property
    def curve(self) -> list[Estimate]:
        return [self._estimate(rates) for rates in self.result.sum_rates.T]

    @property
    def hardening(self) -> Estimate | None:
        if (terms := self.result.hardening_terms) is None:
            return None
        return estimate(hardening_rates(terms, np.arange(len(terms)), self.realisations).sum(axis=1))

    @property
    def broke(self) -> tuple[str, ...]:
        """The roles whose excess over their power limit the air let through."""
        if self.point.job.plan.world.enforce_power:
            return ()
        return tuple(role for role in (BS, UE) if self.result.share_over_limit(role))

    def row(self) -> Row:
        result, scenario = self.result, self.point.job.scenario
        row = {
            **self._named(),
            **self.sum_rate.columns("sum_rate"),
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
            share = data_share(result.last_iteration, frames, self.point.phases)
            row["effective_sum_rate"] = float((result.sum_rates[:, -1] * share).mean())
        row |= {
            "bs_over_limit": result.share_over_limit(BS),
            "power_limit": scenario.training.power_limit,
            "setups": result.drops // self.realisations,
        }
        if hardening := self.hardening:
            row |= hardening.columns("hardening_sum_rate", "hardening_")
        return row | (vars(self.timing) if self.timing else {})

    def curve_rows(self) -> list[Row]:
        return [
            {**self._named(), "iteration": iteration, **rate.columns("sum_rate")}
            for iteration, rate in enumerate(self.curve)
        ]

    def _named(self) -> Row:
        values = {key: text_of(value) if value is None else value for key, value in self.cell.values.items()}
        return {"scheme": self.cell.scheme, **values}

    def _estimate(self, by_drop: Real) -> Estimate:
        return estimate(by_drop, np.arange(len(by_drop)) // self.realisations)
