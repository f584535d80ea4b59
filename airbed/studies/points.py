"""A point of a study: one scheme in one scenario, and what is kept of its drops."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from airbed.config.channel_files import Stamp, describe_apart, other_files, stamp
from airbed.config.job import Job
from airbed.config.scenario import MEANS as RESUMING_MEANS
from airbed.config.scenario import Scenario
from airbed.config.scenario_io import tables_of
from airbed.running.lifecycle import resolve
from airlink.arrays import Real
from airlink.errors import BadInput, RunFailed
from airlink.names import BS, UE
from airlink.values import to_plain
from airlink.version import VERSION
from nodes import catalogue
from orchestrator.faults import Freeze
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult

FORMAT = 1
# These keys of [run] say how a point is run, and change none of its numbers.
MEANS = (*RESUMING_MEANS, "record", "save_state")


@dataclass(frozen=True)
class Result:
    """Each array has a leading axis of drops. Rates are in bps/Hz."""

    sum_rates: Real  # [drop, iteration]
    ue_rates: Real  # [drop, ue], after the last iteration
    last_iteration: Real
    backhaul_bytes: Real
    ue_transmissions: Real
    ue_over_limit: Real
    bs_transmissions: Real
    bs_over_limit: Real
    degraded: Real  # 1 where a node missed a phase in the drop's batch
    hardening_terms: Real | None = None  # [drop, ue, 3]; a batch can end within a set-up

    @classmethod
    def of(cls, plan: Plan, part: BatchResult) -> Self:
        arrays = part.arrays
        counts = {
            f"{role}_{name}": arrays[name][:, [phase.sender == role for phase in plan.schedule.radio]].sum(1)
            for role in (UE, BS)
            for name in ("transmissions", "over_limit")
        }
        return cls(
            sum_rates=arrays["rates"].sum(axis=2),
            ue_rates=arrays["rates"][:, -1].copy(),
            last_iteration=arrays["last_iteration"],
            backhaul_bytes=arrays["backhaul_bytes"],
            degraded=np.full(len(part.drops), float(any(one["what"] == "miss" for one in part.incidents))),
            hardening_terms=arrays.get("hardening_terms"),
            **counts,
        )

    @classmethod
    def joined(cls, results: Sequence[Self]) -> Self:
        return cls(**{name: np.concatenate([r.arrays[name] for r in results]) for name in results[0].arrays})

    def first(self, drops: int) -> Self:
        return type(self)(**{name: array[:drops] for name, array in self.arrays.items()})

    @property
    def arrays(self) -> dict[str, Real]:
        return {name: array for name, array in vars(self).items() if array is not None}

    @property
    def drops(self) -> int:
        return len(self.sum_rates)

    def share_over_limit(self, role: str) -> float:
        over, sent = (self.arrays[f"{role}_{name}"].sum() for name in ("over_limit", "transmissions"))
        return float(over / max(sent, 1))


@dataclass(frozen=True)
class Point:
    name: str  # for messages
    job: Job
    settings: str  # JSON of all that determines the numbers of a drop
    stamp: Stamp | None  # of the channel file, before it was read

    @classmethod
    def of(cls, name: str, scenario: Scenario) -> Self:
        """Raises BadInput, naming the point, if it cannot run."""
        scenario = scenario.model_copy(deep=True)
        scenario.run.record = scenario.run.save_state = False
        before = stamp(scenario.channel.file)
        try:
            job = resolve(scenario)
        except BadInput as error:
            raise BadInput(f"For {name}: {error}") from None
        return cls(name, job, json.dumps(_settings(job), sort_keys=True), before)

    @property
    def key(self) -> str:
        return digest(self.settings.encode())[:24]

    @property
    def phases(self) -> list[str]:
        """Those on the air, which the effective rate pays for."""
        return [phase.name for phase in self.job.plan.schedule.radio]

    def check_unchanged(self) -> None:
        """Raises RunFailed if drops that were run just now may have read other files than the key names."""
        job, changed = self.job, ""
        if stamp(job.scenario.channel.file) != self.stamp or _other_files_changed(job):
            changed = "channel file"
        elif job.backend.own_processes and _identity_now(job) != job.plan.source.identity:
            changed = "scheme"  # a pool's workers are sent the text, but a run reads the file again
        if changed:
            raise RunFailed(f"The {changed} changed while the study ran, so the new drops are not kept.")


def _other_files_changed(job: Job) -> bool:
    file, found = job.plan.world.file, job.channels
    try:
        return bool(file and found and other_files(found) and describe_apart(file).digest != found.digest)
    except BadInput:
        return True


def _identity_now(job: Job) -> str:
    try:
        return catalogue.find(job.scenario.training.scheme).with_files(job.plan.scheme.files).identity
    except BadInput:
        return ""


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
    tables["training"]["options"] = to_plain(job.plan.setup.options)
    tables["training"].pop("block_frames", None)  # applied when the table is made
    if job.channels:
        tables["channel"]["file"] = job.channels.digest
    settings = {"format": FORMAT, "airbed": VERSION, "scenario": tables}
    if by_the_clock(job.plan):
        settings["backend"] = job.scenario.run.backend
    return settings
