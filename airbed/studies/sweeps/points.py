"""A point of a study: one scheme in one scenario, and the settings that decide its numbers."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

from airbed.config.channel_files import Stamp, describe_apart, other_files, stamp
from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import tables_of
from airbed.running.lifecycle import resolve
from airlink.errors import BadInput, RunFailed
from airlink.values import to_plain
from airlink.version import VERSION
from nodes.loading import catalogue
from orchestrator.faults import Freeze
from orchestrator.plan import Plan

FORMAT = 1
# These keys of [run] say how a point is run, and change none of its numbers.
NEUTRAL_KEYS = (*EXECUTION_KEYS, "record", "save_state")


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
        job = self.job
        changed = ""
        if stamp(job.scenario.channel.file) != self.stamp or _other_files_changed(job):
            changed = "channel file"
        elif job.backend.own_processes and _identity_now(job) != job.plan.source.identity:
            changed = "scheme"  # a pool's workers are sent the text, but a run is resolved again
        if changed:
            raise RunFailed(f"The {changed} changed while the study ran, so the new drops are not kept.")


def _other_files_changed(job: Job) -> bool:
    file = job.plan.air_settings.file
    found = job.channels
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


def deciding_tables(scenario: Scenario) -> dict[str, Any]:
    """The scenario's tables, less the number of drops and the keys that only say how to run it."""
    tables = tables_of(scenario)
    tables["run"] = {
        key: value for key, value in tables["run"].items() if key not in (*NEUTRAL_KEYS, "drops")
    }
    return tables


def by_the_clock(plan: Plan) -> bool:
    """Whether real time, and with it the back end, bears on the numbers."""
    return plan.air_settings.realtime or any(
        isinstance(fault, Freeze) for fault in plan.faults.faults.values()
    )


def _settings(job: Job) -> dict[str, Any]:
    tables = deciding_tables(job.scenario)
    tables["training"]["scheme"] = job.plan.source.identity
    tables["training"]["options"] = to_plain(job.plan.setup.options)
    tables["training"].pop("block_frames", None)  # applied when the table is made
    if job.channels:
        tables["channel"]["file"] = job.channels.digest
    settings = {"format": FORMAT, "airbed": VERSION, "scenario": tables}
    if by_the_clock(job.plan):
        settings["backend"] = job.scenario.run.backend
    return settings
