"""A point of a study: one scheme in one scenario, what decides its numbers, and what is kept of them."""

import hashlib
import json
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, Self

import numpy as np

from airbed.config.facts import FoundScheme
from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import tables_of
from airbed.results.metrics import Arrays, Drops, condensed, gathered
from airbed.results.reading import read_events
from airbed.running.lifecycle import job_for
from airbed.upgrade.sweeps import STUDY
from airlink.errors import BadInput
from airlink.events import Ready, Started
from airlink.scores import SCORES
from airlink.values import to_plain
from airlink.version import VERSION
from orchestrator.faults.effects import fault_had_effect
from orchestrator.plan import Freeze, Plan
from orchestrator.tally import BatchResult

# These keys of [run] say how a point is run, and change none of its numbers.
NEUTRAL_KEYS = (*EXECUTION_KEYS, "record", "save_state")
HAD_EFFECT = "felt"  # [drop, fault] in a point's file: 1 where the fault caused a miss in the drop's batch
# Each point's file has these, beside its further scores. All have a leading axis of drops.
ALWAYS_KEPT = {
    *("sum_rates", "ue_rates", "last_iteration", "backhaul_bytes", "planning_bytes", "degraded", HAD_EFFECT),
    *("uplink_over_limit", "ue_transmissions", "ue_over_limit", "bs_transmissions", "bs_over_limit"),
}


@dataclass(frozen=True)
class Point:
    name: str  # for messages
    job: Job
    settings: str  # JSON of all that determines the numbers of a drop

    @classmethod
    def of(cls, name: str, scenario: Scenario, scheme: FoundScheme | None = None) -> Self:
        """Raises BadInput, naming the point, if it cannot run."""
        scenario = scenario.model_copy(deep=True)
        scenario.run.record = scenario.run.save_state = False
        try:
            job = job_for(scenario, scheme=scheme)
        except BadInput as error:
            raise BadInput(f"For {name}: {error}") from None
        return cls(name, job, json.dumps(_settings(job), sort_keys=True))

    @property
    def key(self) -> str:
        return digest(self.settings.encode())[:24]

    def drops(self, kept: Arrays) -> Drops:
        job = self.job
        arrays = gathered(kept, np.arange(job.drops), job.plan.air_settings.realisations)
        return Drops(arrays, job.scenario, [phase.name for phase in job.plan.schedule.radio])


def kept_of(plan: Plan, part: BatchResult) -> Arrays:
    """What a study keeps of a batch."""
    count = len(part.drops)
    arrays = condensed(part.arrays, [phase.sender for phase in plan.schedule.radio])
    scores = {name for score in SCORES for name in (score.kept_as, f"{score.total}s", f"ue_{score.name}")}
    return {name: array for name, array in arrays.items() if name in ALWAYS_KEPT | scores} | {
        "planning_bytes": arrays.get("planning_bytes", np.zeros(count)),
        "uplink_over_limit": arrays.get("uplink_over_limit", np.zeros((count, 1))).mean(axis=1),
        "degraded": np.array([float(drop in part.degraded_drops) for drop in part.drops]),
        HAD_EFFECT: np.tile(np.array(fault_had_effect(plan, part.incidents), float), (count, 1)),
    }


def concatenated(batches: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def drops_in(kept: Arrays) -> int:
    return len(kept["last_iteration"])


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
    settings = {"format": STUDY.number, "airbed": VERSION, "scenario": tables}
    if by_the_clock(job.plan):
        settings["backend"] = job.scenario.run.backend
    return settings


@dataclass(frozen=True)
class Timing:
    """How long a point takes on real nodes. Unlike its rates, that depends on where it runs."""

    iteration_ms: float  # the median
    start_s: float  # from the launch until every node has joined
    timed_drops: int  # in the batch whose iterations were timed

    @classmethod
    def of(cls, first: BatchResult, run_folder: Path) -> Self:
        """From a run's first batch. Iteration 0 has other phases, so it counts only if it is alone."""
        log = read_events(run_folder)
        began, ready = (
            next(one.t or 0.0 for one in log if isinstance(one, kind)) for kind in (Started, Ready)
        )
        iteration_ms = median(first.iteration_ms[1:] or first.iteration_ms)
        return cls(round(iteration_ms, 3), round(ready - began, 3), len(first.drops))


def timing_key(point: Point) -> str:
    run = point.job.scenario.run
    where = [socket.gethostname(), run.backend, run.scheduler, run.air_address, run.workers, run.batch]
    return digest(json.dumps([point.key, *where]).encode())[:24]
