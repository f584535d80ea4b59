"""A point of a study: one scheme in one scenario, and the settings that decide its numbers."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import tables_of
from airbed.running.lifecycle import resolve
from airlink.errors import BadInput
from airlink.values import to_plain
from airlink.version import VERSION
from orchestrator.plan import Freeze, Plan

FORMAT = 1
# These keys of [run] say how a point is run, and change none of its numbers.
NEUTRAL_KEYS = (*EXECUTION_KEYS, "record", "save_state")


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

    @property
    def phases(self) -> list[str]:
        """Those on the air, which the effective rate pays for."""
        return [phase.name for phase in self.job.plan.schedule.radio]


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
    tables["training"]["modules"] = job.plan.setup.modules
    if job.channels:
        tables["channel"][job.scenario.channel.input_key] = job.channels.digest
    settings = {"format": FORMAT, "airbed": VERSION, "scenario": tables}
    if by_the_clock(job.plan):
        settings["backend"] = job.scenario.run.backend
    return settings
