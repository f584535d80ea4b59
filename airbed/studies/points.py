"""A point of a study: one scheme in one scenario, and what is kept of its drops."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from airbed.config.job import Job
from airbed.config.scenario import Scenario
from airbed.config.scenario_io import tables_of
from airbed.running.lifecycle import resolve
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.names import UE
from airlink.version import VERSION
from orchestrator.faults import Freeze
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult

FORMAT = 1
# These keys of [run] say how a point is run, and change none of its numbers.
MEANS = ("backend", "batch", "workers", "scheduler", "record", "save_state", "timeout_s", "join_timeout_s")


@dataclass(frozen=True)
class Result:
    """Each array has a leading axis of drops. Rates are in bps/Hz."""

    sum_rates: Real  # [drop, iteration]
    ue_rates: Real  # [drop, ue], after the last iteration
    last_iteration: Real
    backhaul_bytes: Real
    ue_transmissions: Real
    ue_over_limit: Real
    degraded: Real  # 1 where a node missed a phase in the drop's batch

    @classmethod
    def of(cls, plan: Plan, part: BatchResult) -> Self:
        arrays, uplink = part.arrays, [phase.sender == UE for phase in plan.schedule.radio]
        return cls(
            arrays["rates"].sum(axis=2),
            arrays["rates"][:, -1].copy(),
            arrays["last_iteration"],
            arrays["backhaul_bytes"],
            arrays["transmissions"][:, uplink].sum(axis=1),
            arrays["over_limit"][:, uplink].sum(axis=1),
            np.full(len(part.drops), float(any(incident["what"] == "miss" for incident in part.incidents))),
        )

    @classmethod
    def joined(cls, results: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(r, field.name) for r in results]) for field in fields(cls)))

    def first(self, drops: int) -> Self:
        return type(self)(*(array[:drops] for array in vars(self).values()))

    @property
    def drops(self) -> int:
        return len(self.sum_rates)

    @property
    def share_over_limit(self) -> float:
        return float(self.ue_over_limit.sum() / max(self.ue_transmissions.sum(), 1))


@dataclass(frozen=True)
class Point:
    name: str  # for messages
    job: Job
    settings: str  # JSON of all that determines the numbers of a drop

    @classmethod
    def of(cls, name: str, scenario: Scenario) -> Self:
        """Raises BadInput, naming the point, if it cannot run."""
        scenario = scenario.model_copy(deep=True)
        scenario.run.record = scenario.run.save_state = False
        try:
            job = resolve(scenario)
        except BadInput as error:
            raise BadInput(f"For {name}: {error}") from None
        return cls(name, job, json.dumps(_settings(job), sort_keys=True))

    @property
    def key(self) -> str:
        return digest(self.settings.encode())[:24]


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def without_means(scenario: Scenario) -> dict[str, Any]:
    """The scenario's tables, less the number of drops and the keys that only say how to run it."""
    tables = tables_of(scenario)
    tables["run"] = {key: value for key, value in tables["run"].items() if key not in (*MEANS, "drops")}
    return tables


def by_the_clock(plan: Plan) -> bool:
    """Whether real time, and with it the back end, bears on the numbers."""
    return plan.world.realtime or any(isinstance(fault, Freeze) for fault in plan.faults.faults.values())


def _settings(job: Job) -> dict[str, Any]:
    tables = without_means(job.scenario)
    tables["training"]["scheme"] = job.plan.source.identity
    tables["training"].pop("block_frames", None)  # applied when the table is made
    settings = {"format": FORMAT, "airbed": VERSION, "scenario": tables}
    if job.scenario.channel.file:
        status = Path(job.scenario.channel.file).stat()
        settings["channel_file"] = {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}
    if by_the_clock(job.plan):
        settings["backend"] = job.scenario.run.backend
    return settings
