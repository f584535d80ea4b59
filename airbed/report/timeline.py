"""The charts of the schedule: how long each phase took, who missed one, and what was sent."""

from collections import defaultdict
from itertools import cycle

import numpy as np

from airbed.config.channel_files import counted
from airbed.display import console
from airbed.report.chart import ALARM, FULL, HALF, INK, Axis, SvgChart, cut, numbers, path, rows, text
from airbed.report.run import ReportedRun
from airlink.incidents import DELAYS, IncidentKind
from airlink.names import listing, node_order

# Dark and light in turn, so that neighbours in a stack differ in grey too.
_PHASE_COLOURS = ("#555555", "#56B4E9", "#0072B2", "#F0E442", "#009E73", "#E69F00", "#882255", "#BBBBBB")
_AIR = "#56B4E9"
_BACKHAUL = "#333333"
_MOST_COLUMNS = 200
_MOST_ROWS = 24
_LEFT = 130  # the same for both charts by iteration, so that their columns line up


def _columns(run: ReportedRun) -> tuple[Axis, int]:
    """The axis of iterations, and how many of them share a column."""
    axis = numbers("Iteration", -0.5, run.iterations + 0.5, whole=True, most=12)
    return axis, run.iterations // _MOST_COLUMNS + 1


def _span(run: ReportedRun, column: int, each: int) -> tuple[float, float]:
    return column * each - 0.42, min((column + 1) * each - 1, run.iterations) + 0.42


def durations(run: ReportedRun) -> SvgChart | None:
    """None if the log holds no phase."""
    if not run.phases:
        return None
    axis, each = _columns(run)
    longest: dict[str, dict[int, tuple[float, int, str]]] = defaultdict(dict)
    for phase in run.phases:
        known = longest[phase.phase]
        column = phase.iteration // each
        known[column] = max(known.get(column, (-1, 0, "")), (phase.ms, phase.iteration, phase.slowest))
    totals: dict[int, float] = defaultdict(float)
    bars = []
    for (name, columns), colour in zip(longest.items(), cycle(_PHASE_COLOURS)):
        for column, (ms, iteration, slowest) in columns.items():
            tip = f"Iteration {iteration}, {name}: {ms:.1f} ms" + (f", {slowest} last" if slowest else "")
            bars.append((column, totals[column], totals[column] + ms, colour, tip))
            totals[column] += ms
    drops = run.phases[-1].drops
    chart = SvgChart(
        "Timeline of phases",
        axis,
        numbers("Time (ms)", 0, 1.05 * max(totals.values()), most=5),
        f"From the opening of each phase to its close, in the first batch of {counted(drops, 'drop')}."
        + (f" A column shows the longest of {each} iterations." if each > 1 else ""),
        width=FULL,
        height=170,
        left=_LEFT,
    )
    for column, low, high, colour, tip in bars:
        left, right = _span(run, column, each)
        chart.add(path(chart.box(left, low, right, high), tip, fill=colour))
    for name, colour in zip(longest, cycle(_PHASE_COLOURS)):
        chart.key(name, fill=colour)
    return chart


def misses(run: ReportedRun) -> SvgChart | None:
    """None if nobody missed a phase. Nodes that fared alike share a row."""
    axis, each = _columns(run)
    by_node: dict[str, set[tuple[int, bool]]] = defaultdict(set)
    for incident in run.incidents(IncidentKind.MISS):
        late = incident.why in DELAYS
        by_node[incident.node] |= {(iteration // each, late) for iteration in incident.iterations}
    if not by_node:
        return None
    alike: dict[frozenset[tuple[int, bool]], list[str]] = defaultdict(list)
    for node in sorted(by_node, key=node_order):
        alike[frozenset(by_node[node])].append(node)
    groups = list(alike.items())
    names = [f"{nodes[0]} and {len(nodes) - 1} more" if nodes[1:] else nodes[0] for _, nodes in groups]
    if len(groups) > _MOST_ROWS:
        order = sorted(range(len(groups)), key=lambda n: -len(groups[n][0]))
        kept = sorted(order[: _MOST_ROWS - 1])
        rest = [groups[n] for n in order[_MOST_ROWS - 1 :]]
        others = [node for _, nodes in rest for node in nodes]
        groups = [*(groups[n] for n in kept), (frozenset().union(*(cells for cells, _ in rest)), others)]
        names = [*(names[n] for n in kept), f"{len(others)} others"]
    caption = "The iterations in which a node missed a phase, in any drop."
    chart = SvgChart(
        "Who was late or missing", axis, rows(names), caption, FULL, height=16 * len(names), left=_LEFT
    )
    kinds = {False: ("Dropped, refused or off the air", INK, 0.16), True: ("Late", ALARM, 0.4)}
    for late, (label, colour, half) in reversed(kinds.items()):
        if not any(kind == late for cells, _ in groups for _, kind in cells):
            continue
        for row, (cells, nodes) in enumerate(groups):
            spans = [_span(run, column, each) for column, kind in sorted(cells) if kind == late]
            if shape := "".join(chart.box(left, row - half, right, row + half) for left, right in spans):
                chart.add(path(shape, listing(nodes), fill=colour))
        chart.legend.append(([path(f"M18 {7 - 16 * half:.1f}h18v{32 * half:.1f}h-18z", fill=colour)], label))
    return chart


def phase_traffic(run: ReportedRun) -> SvgChart | None:
    """None if the log holds no phase."""
    sizes: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for phase in run.phases:
        sizes[phase.phase][0] += phase.air_bytes / phase.drops
        sizes[phase.phase][1] += phase.backhaul_bytes / phase.drops
    caption = "By phase, over all iterations of one drop."
    if run.summary.bill and run.summary.bill.planning_bytes:
        caption += " Planning is for a whole set-up."
    return _traffic({name: pair for name, pair in sizes.items() if any(pair)}, caption, HALF, 270)


def run_traffic(runs: list[ReportedRun]) -> SvgChart | None:
    sizes = {}
    for number, run in enumerate(runs, 1):
        air, backhaul = run.summary.air_bytes, run.summary.backhaul_bytes
        if air is not None and backhaul is not None:
            sizes[f"{number}. {run.name}"] = [air / len(run.drops), backhaul / len(run.drops)]
    return _traffic(sizes, "All the training of one drop.", FULL, 0)


def _traffic(sizes: dict[str, list[float]], caption: str, width: int, height: int) -> SvgChart | None:
    if not sizes:
        return None
    most = float(np.max(list(sizes.values())))
    unit, scale = next(
        pair for pair in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("bytes", 0)) if most >= pair[1]
    )
    scale = scale or 1
    letters = width // 36
    chart = SvgChart(
        "Traffic",
        numbers(f"Sent for each drop ({unit})", 0, 1.25 * most / scale, most=6),
        rows([cut(name, letters) for name in sizes]),
        caption,
        width,
        height=max(height, 36 * len(sizes)),
        left=16 + 8 * min(max(map(len, sizes)), letters),
    )
    thick = min(0.4, 18 * len(sizes) / chart.height)
    for row, pair in enumerate(sizes.values()):
        bars = [(size, colour) for size, colour in zip(pair, (_AIR, _BACKHAUL), strict=True) if size]
        for place, (size, colour) in enumerate(bars):
            top = row + (place - len(bars) / 2) * thick
            chart.add(
                path(chart.box(0, top, size / scale, top + thick), fill=colour),
                text(chart.x(size / scale) + 5, chart.y(top + thick / 2) + 4, console.size(size), "start"),
            )
    chart.key("On the air", fill=_AIR)
    used = any(backhaul for _, backhaul in sizes.values())
    chart.key("On the backhaul" if used else "On the backhaul: none", fill=_BACKHAUL)
    return chart
