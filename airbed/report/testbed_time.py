"""Testbed time: what the run took on its machines, by iteration, phase, node and host."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from statistics import median
from typing import NamedTuple

import msgspec

from airbed.config.channel_files import counted
from airbed.display.console import duration
from airbed.report.chart import ALARM, FULL, SvgChart, column_span, cut, iteration_columns, numbers, percent
from airbed.report.rates import FaultMarks
from airbed.report.run import ReportedRun
from airbed.report.tables import UNKNOWN, Table, stacked_bars
from airbed.results.slowest import slow_nodes, standouts
from airbed.results.timing import HostTimes, Timing
from airlink.events import PhaseClosed
from airlink.names import BS, UE, role_of
from airlink.wire.times import NodeTimes

_MOST_NODES = 6
_MOST_HOSTS = 8
_LONGEST_HOST = 48  # letters, beside a node
# Dark and light in turn, so that neighbours in a stack differ in grey too.
_PHASE_COLOURS = ("#555555", "#56B4E9", "#0072B2", "#F0E442", "#009E73", "#E69F00", "#882255", "#BBBBBB")
_AIR = "The air's own work"
_WAITING = "Waiting for nodes"
_PARTS = {"compute_ms": "Scheme's code", "wire_ms": "Wire", "held_ms": "Held by faults"}
_COLOURS = {_AIR: "#333333", _WAITING: "#BBBBBB"}
_COLOURS |= dict(zip(_PARTS.values(), ("#0072B2", "#56B4E9", ALARM), strict=True))
_ALONE = "Awaited alone"


class Part(NamedTuple):
    """Of the page."""

    about: str
    standouts: dict[str, str]
    figures: dict[str, str]
    charts: list[SvgChart]
    tables: list[Table]


def part(run: ReportedRun) -> Part:
    charts = [_iterations(run)] if run.phases else []
    timing = run.timing
    if timing is None:
        return Part(_about(run), {}, {}, charts, [_phases(run)])
    labels = "Mean iteration", "Median", "95th percentile", "Longest"
    figures = dict(zip(labels, map(_text, msgspec.structs.astuple(timing.iteration_ms)), strict=True))
    tables = [_phases(run), _nodes(timing), _hosts(timing)]
    return Part(_about(run), standouts(timing), figures, charts, tables)


def _text(ms: float | None) -> str:
    return UNKNOWN if ms is None else duration(ms / 1000)


def _take_turns(timing: Timing) -> bool:
    """Whether the nodes ran in the air's own process."""
    return not any(node.wire_ms for node in timing.nodes.values())


def _about(run: ReportedRun) -> str:
    timing = run.timing
    sentences = ["This is what the run took on its machines. It differs from run to run."]
    if run.batch > 1:
        sentences.append(f"An iteration is that of a batch of {run.batch} drops.")
    if timing is None:
        return " ".join([*sentences, "It has no times of nodes or hosts, which release 0.4.0 added."])
    if run.summary.status == "failed":
        sentences.append("Only the batches that finished are counted.")
    if _take_turns(timing):
        sentences.append("The nodes took turns in one process, so there was no wire, and no delay was slept.")
    if len(timing.hosts) == 1:
        sentences.append(f"All nodes ran on {next(iter(timing.hosts))}.")
    if not standouts(timing):
        sentences.append(f"No {'node or host' if len(timing.hosts) > 1 else 'node'} stands out as slow.")
    return " ".join(sentences)


def _total_ms(phases: Sequence[PhaseClosed]) -> float:
    return sum(phase.ms for phase in phases)


def _iterations(run: ReportedRun) -> SvgChart:
    """A column for each iteration of the first batch, or for the longest of several."""
    axis, each = iteration_columns(run.iterations)
    by_iteration: dict[int, list[PhaseClosed]] = defaultdict(list)
    for phase in run.phases:
        by_iteration[phase.iteration].append(phase)
    longest = {i // each: phases for i, phases in sorted(by_iteration.items(), key=lambda i: _total_ms(i[1]))}
    caption = "The time for which each phase was open"
    caption += ", in the first batch." if len(run.drops) > run.batch else "."
    caption += " An iteration also has the orchestrator's time between phases."
    if each > 1:
        caption += f" A column shows the longest of {each} iterations."
    faults = FaultMarks(
        [run], SvgChart("", axis, axis, width=FULL), lambda _, first, last: (first - 0.5, last + 0.5)
    )
    times = numbers("Time (ms)", 0, 1.05 * max(map(_total_ms, longest.values())), most=5)
    chart = SvgChart("Each iteration", axis, times, caption, FULL, height=170, top=10 + faults.height)
    boxes = dict.fromkeys((phase.phase for phase in run.phases), "")
    outlines = {}
    for column, phases in sorted(longest.items()):
        left, right = column_span(run.iterations, column, each)
        ms = 0.0
        for phase in phases:
            boxes[phase.phase] += chart.box(left, ms, right, ms + phase.ms)
            ms += phase.ms
        outlines[chart.box(left, 0, right, times.high)] = _tip(phases)
    for (name, shape), colour in zip(boxes.items(), cycle(_PHASE_COLOURS)):
        if shape:
            chart.path(shape, name, fill=colour)
            chart.key(name, fill=colour)
    for outline, tip in outlines.items():
        chart.path(outline, tip, pointer_events="all")
    faults.draw(chart)
    return chart


def _tip(phases: list[PhaseClosed]) -> str:
    most = max(phases, key=lambda phase: phase.ms)
    text = f"Iteration {most.iteration}: {_text(_total_ms(phases))}, {_text(most.ms)} in {most.phase}"
    return text + (f", {most.slowest} last" if most.slowest else "")


def _phases(run: ReportedRun) -> Table:
    """The totals are of the whole run. The log gives single phases, and is read for one batch only."""
    logged: dict[str, list[float]] = defaultdict(list)
    for phase in run.phases:
        logged[phase.phase].append(phase.ms)
    single = {name: [_text(median(ms)), _text(max(ms))] for name, ms in logged.items()}
    head = ["Phase", "Median", "Longest"]
    note = "The median and the longest are of the first batch." if len(run.drops) > run.batch else ""
    if run.timing is None:
        return Table("By phase", head, [[name, *cells] for name, cells in single.items()], note)
    rows = []
    parts = []
    for name, totals in run.timing.phases.items():
        split = {_AIR: totals.air_ms, _WAITING: max(totals.total_ms - totals.air_ms, 0.0)}
        share = percent(totals.total_ms / (run.timing.total_ms or 1))
        in_all = f"{_text(totals.total_ms)} ({share})"
        rows.append([name, *single.get(name, [UNKNOWN] * 2), in_all, *map(_text, split.values())])
        parts.append(split)
    return Table("By phase", [*head, "In all", _AIR, _WAITING], rows, note, stacked_bars(parts, _COLOURS))


def _nodes(timing: Timing) -> Table:
    """Those that stand out, then those that took longest, and a typical one of each role."""
    nodes = timing.nodes
    by_time = sorted(nodes, key=lambda name: -sum(getattr(nodes[name], one) or 0.0 for one in _PARTS))
    shown = {name: nodes[name] for name in list(dict.fromkeys([*slow_nodes(timing), *by_time]))[:_MOST_NODES]}
    notes = ["Per iteration."]
    if len(nodes) > len(shown):
        notes.append(
            f"These are the {len(shown)} slowest of {len(nodes):,} nodes, and summary.json has all. "
            "A typical node has the medians of its kind."
        )
        for role in (BS, UE):
            if len(peers := [node for name, node in nodes.items() if role_of(name) == role]) > 1:
                shown[f"Typical {role.upper()}"] = _typical(peers)
    if not _take_turns(timing):
        notes.append(
            "Wire is the rest of the round trip, with any wait for a free core. "
            "A node is awaited alone while a phase waits for nothing else."
        )
    if any(node.compute_ms is None for node in shown.values()):
        notes.append("A node with a dash does not report the time in its code, so that counts as wire.")
    several = len(timing.hosts) > 1
    rows = [
        _Row(
            [name, cut(node.host, _LONGEST_HOST)] if several else [name],
            node,
            timing.iterations,
            timing.iterations,
        )
        for name, node in shown.items()
    ]
    return _split("By node", ["Node", "Host"] if several else ["Node"], rows, timing, notes)


def _typical(nodes: list[NodeTimes]) -> NodeTimes:
    known = {
        name: [ms for node in nodes if (ms := getattr(node, name)) is not None]
        for name in (*_PARTS, "blocking_ms")
    }
    return NodeTimes("", **{name: median(ms) for name, ms in known.items() if ms})


def _hosts(timing: Timing) -> Table:
    """It is empty for one host. Hosts that ran whole batches did not each run every iteration."""
    hosts = sorted(timing.hosts.items(), key=lambda host: -host[1].blocking_ms)
    if len(hosts) < 2:
        return Table("By host", [], [])
    by_batch = any(node.host not in timing.hosts for node in timing.nodes.values())
    rows = []
    for name, host in hosts[:_MOST_HOSTS]:
        divisors = (1, 1) if by_batch else (timing.iterations * host.nodes, timing.iterations)
        rows.append(_Row([name, f"{host.nodes:,}"], host, *divisors))
    notes = [
        "Totals over the run, since the hosts ran different batches."
        if by_batch
        else "Per iteration, as the mean of a host's nodes. "
        "A host is awaited alone while a phase waits only for nodes on it."
    ]
    if rest := hosts[_MOST_HOSTS:]:
        notes.append(f"summary.json has {counted(len(rest), 'more host')}, which were awaited less.")
    return _split("By host", ["Host", "Nodes"], rows, timing, notes)


class _Row(NamedTuple):
    cells: list[str]
    totals: NodeTimes | HostTimes
    turns: int  # by which its parts are divided
    iterations: int  # by which the time that it was awaited is


def _split(title: str, head: list[str], rows: list[_Row], timing: Timing, notes: list[str]) -> Table:
    """It has no column for a part that took no time at any node."""
    nodes = timing.nodes.values()
    labels = {
        name: label
        for name, label in _PARTS.items()
        if name == "compute_ms" or any(getattr(node, name) for node in nodes)
    }
    awaited = not _take_turns(timing)  # where they take turns, it is the time in their code
    cells = []
    parts = []
    for row in rows:
        totals = {label: getattr(row.totals, name) for name, label in labels.items()}
        split = {label: ms and ms / row.turns for label, ms in totals.items()}
        alone = [row.totals.blocking_ms / row.iterations] if awaited else []
        cells.append([*row.cells, *map(_text, [*split.values(), *alone])])
        parts.append({label: ms or 0.0 for label, ms in split.items()})
    head = [*head, *labels.values(), *([_ALONE] if awaited else [])]
    return Table(title, head, cells, " ".join(notes), stacked_bars(parts, _COLOURS))
