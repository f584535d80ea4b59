"""A run's testbed time in Chrome's trace format, which Perfetto opens. docs/time.md says how to read it.

In that format a host is a process, and a node is one of its threads. Times are in µs.
"""

import heapq
import json
import os
import shlex
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct, field

from airbed.display import console
from airbed.results.reading import ORIGIN, TIMES, PlannedFault, Summary, read_times, reading
from airbed.results.timing import StoredTimes
from airlink.errors import BadInput
from airlink.host.files import refuse_to_overwrite, write_text
from airlink.names import AIR, ORCHESTRATOR, node_order
from airlink.wire.messages import AFTER_TRAINING
from airlink.wire.times import MOST_SPANS, TimedPhase, Trip

_OF_A_RUN = (
    *(TIMES, ORIGIN, "summary.json", "audit.json", "containers.json"),
    *("scheme.files", "recording", "parts", "logs"),
)
_OWN_GROUP = "Airbed"  # of the air and the orchestrator, whose machines are not stored
_WIRE_NOTE = "The air cannot know how this divides between the order and the reply, so it follows the code."

Details = dict[str, str | int]


class Span(NamedTuple):
    name: str
    kind: str  # Perfetto's category
    start: int
    end: int
    details: Details


class Event(Struct, omit_defaults=True, forbid_unknown_fields=True):
    ph: Literal["X", "M"]  # a complete event, or the name of a track or of a group
    name: str
    pid: int
    tid: int
    cat: str = ""
    ts: int | None = None
    dur: int | None = None
    args: Details = field(default_factory=dict)


class About(Struct, forbid_unknown_fields=True):
    producer: Literal["airbed"]
    sample: str  # what the trace lacks, if anything


class Trace(Struct, rename="camel", forbid_unknown_fields=True):
    trace_events: list[Event]
    other_data: About


def write_trace(folder: Path, summary: Summary, path: Path, force: bool) -> Path:
    """It says on the terminal if the trace is a sample."""
    target = Path(os.path.realpath(path.parent), path.name.lower())
    if any(target.is_relative_to(folder / name) for name in _OF_A_RUN):
        raise BadInput(f"{path} belongs to the run. Choose another name, such as trace.json.")
    refuse_to_overwrite(path, _is_trace, "an export", force)
    if (times := read_times(folder)) is None:
        raise BadInput(
            f"{folder} has no {TIMES}, from which a trace is made. Release 0.3.0 and those before it wrote "
            f"none. Run it again with: airbed run {shlex.quote(str(folder / 'scenario.toml'))}"
        )
    with reading(folder / TIMES):
        trace = trace_of(times, summary)
    write_text(path, json.dumps(msgspec.to_builtins(trace), separators=(",", ":")) + "\n")
    if trace.other_data.sample:
        console.say(trace.other_data.sample)
    return path


def _is_trace(path: Path) -> bool:
    try:
        msgspec.json.decode(path.read_bytes(), type=Trace)
    except (msgspec.DecodeError, UnicodeError):
        return False
    return True


def trace_of(times: StoredTimes, summary: Summary) -> Trace:
    """Raises ValueError or LookupError for times that no run has measured."""
    phases = times.phases
    sample = _sample_note(phases, summary)
    own = [*_faults(phases, summary.faults), *_iterations(phases)]
    groups = [(_OWN_GROUP, {ORCHESTRATOR: [*_thinned(times), *own] if sample else own, AIR: _air(phases)})]
    hosts = times.hosts
    if summary.timing:  # it names all machines of a node whose batches ran on several
        hosts = hosts | {name: node.host for name, node in summary.timing.nodes.items()}
    spans = _nodes(phases)
    by_host: dict[str, dict[str, list[Span]]] = defaultdict(dict)
    for node in sorted({*hosts, *spans}, key=node_order):
        by_host[hosts[node]][node] = spans[node]
    return Trace(list(_events([*groups, *sorted(by_host.items())])), About("airbed", sample))


def _events(groups: Sequence[tuple[str, dict[str, list[Span]]]]) -> Iterator[Event]:
    """Perfetto drops an event before time 0, and takes a thread with its process's number for another."""
    zero = min(0, min(span.start for _, tracks in groups for spans in tracks.values() for span in spans))
    tid = len(groups)
    for pid, (group, tracks) in enumerate(groups, 1):
        yield Event("M", "process_name", pid, tid + 1, args={"name": group})
        for track, spans in tracks.items():
            tid += 1
            yield Event("M", "thread_name", pid, tid, args={"name": track})
            for name, kind, start, end, details in nested(spans):
                yield Event("X", name, pid, tid, kind, start - zero, end - start, details)


def nested(spans: Iterable[Span]) -> Iterator[Span]:
    """The spans of one track, so that any two lie apart or one within the other. Perfetto drops others.

    One that outlasts a span in which it begins is cut there, and goes on as another. So no time is lost.
    Of two with the same times, the first is the outer one.
    """
    queue = [(span.start, -span.end, place, span) for place, span in enumerate(spans)]
    heapq.heapify(queue)
    ends: list[int] = []  # of the open spans, the innermost last
    while queue:
        *_, place, span = heapq.heappop(queue)
        if span.end < span.start:
            raise ValueError(span)
        while ends and ends[-1] <= span.start:
            ends.pop()
        if ends and span.end > ends[-1]:
            heapq.heappush(queue, (ends[-1], -span.end, place, span._replace(start=ends[-1])))
            span = span._replace(end=ends[-1])
        if span.end > span.start:
            ends.append(span.end)
            yield span


def _sample_note(phases: Sequence[TimedPhase], summary: Summary) -> str:
    if summary.timing is None:
        return "The trace may be a sample, as the run has not ended."
    kept_us = sum(phase.us for phase in phases)
    total_us = round(summary.timing.total_ms * 1000)
    if kept_us >= total_us:
        return ""
    percent = 1000 * kept_us // total_us / 10
    return (
        f"The trace is a sample: its {len(phases):,} phases took {percent:g}% of the time of all. "
        "A long run keeps its first phases, and the slowest of the rest."
    )


def _thinned(times: StoredTimes) -> Iterator[Span]:
    """The part of a long run in which a gap may be a phase that was not kept."""
    room = MOST_SPANS // 2
    for _, grouped in groupby(times.phases, lambda phase: (phase.slot.drop, phase.slot.iteration)):
        phases = list(grouped)
        room -= sum(phase.spans for phase in phases)
        if room <= 0:
            yield Span("only the slowest phases are kept here", "sample", phases[0].start_us, times.us, {})
            return


def _over(phases: Sequence[TimedPhase]) -> tuple[int, int]:
    return phases[0].start_us, phases[-1].start_us + phases[-1].us


def _faults(phases: Sequence[TimedPhase], faults: Sequence[PlannedFault]) -> Iterator[Span]:
    """Each lasts for its iterations, in each batch."""
    for _, grouped in groupby(phases, lambda phase: phase.slot.drop):
        batch = list(grouped)
        iterations = [phase.slot.iteration for phase in batch]
        for fault in faults:
            begin, end = bisect_left(iterations, fault.first), bisect_right(iterations, fault.last)
            if begin < end:
                yield Span(fault.spec, "fault", *_over([batch[begin], batch[end - 1]]), {})


def _iterations(phases: Sequence[TimedPhase]) -> Iterator[Span]:
    def step(phase: TimedPhase) -> tuple[int, str]:
        slot = phase.slot
        return slot.drop, "after training" if slot.phase in AFTER_TRAINING else f"iteration {slot.iteration}"

    for (drop, name), grouped in groupby(phases, step):
        yield Span(name, "iteration", *_over(list(grouped)), {"first_drop": drop})


def _air(phases: Sequence[TimedPhase]) -> list[Span]:
    spans = []
    for phase in phases:
        slot = phase.slot
        at = phase.start_us
        details: Details = {"iteration": slot.iteration, "first_drop": slot.drop}
        spans += [
            Span(slot.phase, "phase", at, at + phase.us, details),
            Span("sending orders", "air", at, at + phase.ordered_us, {}),
            Span("summing and scoring", "air", at + phase.summing_us, at + phase.summed_us, {}),
        ]
    return spans


def _nodes(phases: Sequence[TimedPhase]) -> dict[str, list[Span]]:
    """A late reply is stored with the phase in which it came, so a node's spans name no phase."""
    spans: dict[str, list[Span]] = defaultdict(list)
    for phase in phases:
        for hold in phase.holds:
            at = phase.start_us + hold.start_us
            spans[hold.node].append(Span("held by a fault", "held", at, at + hold.us, {}))
        for trip in phase.trips:
            spans[trip.node] += _parts(trip, phase.start_us + trip.start_us)
    return spans


def _parts(trip: Trip, sent: int) -> list[Span]:
    computed = sent + trip.compute_us
    back = computed + trip.wire_us
    if trip.compute_us:
        wire = Span("on the wire, both ways", "wire", computed, back, {"note": _WIRE_NOTE})
    else:
        wire = Span("in its code or on the wire", "wire", computed, back, {})
    return [
        Span("in the scheme's code", "code", sent, computed, {}),
        wire,
        Span("while the air was busy", "unread", back, max(back, sent + trip.us), {}),
    ]
