"""How long a point takes on real nodes. Unlike its rates, that depends on where it runs."""

import json
import socket
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Self

from airbed.studies.sweeps.points import Point, digest
from orchestrator.tally import BatchResult


@dataclass(frozen=True)
class Timing:
    iteration_ms: float  # the median
    start_s: float  # from the launch until every node has joined
    timed_drops: int  # in the batch whose iterations were timed

    @classmethod
    def of(cls, first: BatchResult, run_folder: Path) -> Self:
        """From a run's first batch. Iteration 0 has other phases, so it counts only if it is alone."""
        at = {}
        with (run_folder / "events.jsonl").open("rb") as log:
            for event in map(json.loads, log):
                at[event["event"]] = event["t"]
                if event["event"] == "ready":
                    break
        iteration_ms = median(first.iteration_ms[1:] or first.iteration_ms)
        return cls(round(iteration_ms, 3), round(at["ready"] - at["start"], 3), len(first.drops))


def timing_key(point: Point) -> str:
    run = point.job.scenario.run
    where = [socket.gethostname(), run.backend, run.scheduler, run.air_address, run.workers, run.batch]
    return digest(json.dumps([point.key, *where]).encode())[:24]
