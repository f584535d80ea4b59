"""Testbed time in a sweep: what a run on real nodes took, how that is kept, and whose turn is next."""

import json
import socket
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from airbed.results.intervals import Estimate, estimate, estimate_ratio
from airbed.results.reading import read_events, read_upgraded
from airbed.results.slowest import HOST, NODE, slow_host, slow_nodes, standouts
from airbed.results.timing import timing_of
from airbed.studies.sweeps.points import Point, digest, how_it_runs
from airbed.upgrade.folders import STUDY
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.events import Ready, Started
from airlink.host.files import write_text
from orchestrator.tally import BatchResult


class Slow(msgspec.Struct):
    """A node or a host that stood out."""

    name: str
    words: str


class Repeat(msgspec.Struct):
    """One run of a point's first batch."""

    iteration_ms: float  # the median
    iteration_mean_ms: float
    start_s: float  # from the launch until every node has joined
    slowest: dict[str, Slow]  # by the labels of `standouts`

    @classmethod
    def of(cls, first: BatchResult, run_folder: Path) -> Self:
        """Iteration 0 has other phases, so it counts only if it is alone."""
        log = read_events(run_folder)
        began, ready = (next(e.t or 0.0 for e in log if isinstance(e, kind)) for kind in (Started, Ready))
        each_ms = first.iteration_ms[1:] or first.iteration_ms
        timing = timing_of([(first.iteration_ms, first.times)])
        names = {NODE: next(iter(slow_nodes(timing)), ""), HOST: slow_host(timing) or ""}
        slowest = {label: Slow(names[label], words) for label, words in standouts(timing).items()}
        return cls(round(median(each_ms), 3), round(fmean(each_ms), 3), round(ready - began, 3), slowest)


class Standout(NamedTuple):
    label: str
    slow: Slow
    repeats: int  # in which it stood out


def timed_drops(point: Point) -> int:
    """The automatic batch shrinks as a network grows, so its times could not be compared."""
    return point.job.batch if point.job.scenario.run.batch else 1


class Timed:
    """A point in one way of running it, with its repeats so far. The folder may keep more than it wants."""

    def __init__(self, point: Point, path: Path, wanted: int) -> None:
        self.point = point
        self.drops = timed_drops(point)
        self.wanted = wanted
        self._path = path
        self._kept: list[Repeat] = []
        with suppress(BadInput, msgspec.ValidationError):  # a damaged file is as good as none
            self._kept = msgspec.convert((read_upgraded(path, STUDY) or {}).get("repeats"), list[Repeat])

    @property
    def repeats(self) -> list[Repeat]:
        return self._kept[: self.wanted]

    def add(self, repeat: Repeat) -> None:
        self._kept.append(repeat)
        stored = {"format": STUDY.number, "timed_drops": self.drops, "repeats": self._kept}
        write_text(self._path, json.dumps(msgspec.to_builtins(stored)) + "\n", numbered=True)

    @property
    def iteration_mean_ms(self) -> Estimate:
        """Of a batch. A run's iterations share its machine's state, so only runs are independent."""
        return estimate(self._means_ms)

    @property
    def iteration_ms(self) -> float:
        return round(median(one.iteration_ms for one in self.repeats), 3)

    @property
    def start_s(self) -> Estimate:
        return estimate(np.array([one.start_s for one in self.repeats]))

    def speed_up_over(self, base: "Timed") -> Estimate:
        """Per drop, as their batches may differ."""
        if base is self:
            return Estimate(1.0, 1.0, 1.0)
        return estimate_ratio(base._means_ms / base.drops, self._means_ms / self.drops)

    def standouts(self) -> Iterator[Standout]:
        """The node and the host that stood out in more than half of the repeats."""
        seen = [(label, slow) for one in self.repeats for label, slow in one.slowest.items()]
        last = {(label, slow.name): slow for label, slow in seen}
        for (label, name), count in Counter((label, slow.name) for label, slow in seen).items():
            if 2 * count > len(self.repeats):
                yield Standout(label, last[label, name], count)

    def columns(self) -> dict[str, Any]:
        return {
            "iteration_ms": self.iteration_ms,
            "start_s": round(self.start_s.mean, 3),
            "timed_drops": self.drops,
            "repeats": len(self.repeats),
            **self.iteration_mean_ms.columns("iteration_mean_ms", "iteration_mean_"),
            **{one.label.lower().replace(" ", "_"): one.slow.name for one in self.standouts()},
        }

    @property
    def _means_ms(self) -> Real:
        return np.array([one.iteration_mean_ms for one in self.repeats])


def open_timings(
    folder: Path, points: Sequence[Point], groups: Sequence[Sequence[int]], repeats: int
) -> list[Timed]:
    """One for each point. Each group has the places of points whose times are set against each other.

    Times from different days give no speed-up, so a time is kept for its group, and serves no other.
    """
    host = socket.gethostname()
    names = [
        json.dumps([one.key, host, timed_drops(one), how_it_runs(one.job.scenario)], sort_keys=True)
        for one in points
    ]
    by_file: dict[Path, Timed] = {}
    by_place = {}
    for group in groups:
        company = digest("".join(sorted(names[place] for place in group)).encode())
        for place in group:
            path = folder / "timings" / f"{digest((names[place] + company).encode())[:24]}.json"
            by_place[place] = by_file.setdefault(path, Timed(points[place], path, repeats))
    return [by_place[place] for place in range(len(points))]


def turns(timings: Sequence[Timed]) -> list[Timed]:
    """The runs that are missing, in rounds. Every second goes backwards, so that a drift favours no point."""
    return [
        one
        for done in range(max((one.wanted for one in timings), default=0))
        for one in (timings[::-1] if done % 2 else timings)
        if len(one.repeats) <= done
    ]
