"""The charts of what the network did: its map, its powers, who missed a phase, and its traffic."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from airbed.display import console
from airbed.display.palette import RATE_SHADES
from airbed.report.chart import (
    ALARM,
    FULL,
    GREY,
    HALF,
    INK,
    LETTER,
    Point,
    SvgChart,
    column_span,
    cut,
    iteration_columns,
    numbers,
    percent,
    rows,
)
from airbed.report.rates import of_its_link
from airbed.report.run import ReportedRun
from airlink.incidents import DELAYS, IncidentKind
from airlink.names import BS, UE, listing, node_order

_MOST_LABELS = 60
_MAP_HEIGHT = 330
_MAP_LEFT = 72
_AIR = "#56B4E9"
_BACKHAUL = "#333333"
# Whether the node was late, the label, the colour, and half the height of the mark.
_MISSES = ((True, "Late", ALARM, 0.4), (False, "Dropped, refused or off the air", INK, 0.16))
_MOST_ROWS = 24
_LEFT = 130  # room for a row's name


def network_map(run: ReportedRun) -> SvgChart | None:
    """None if the run knows no positions."""
    places = run.summary.positions or {}
    nodes = {f"{role}-{n}": point[:2] for role in (BS, UE) for n, point in enumerate(places.get(role, ()))}
    if not nodes:
        return None
    network = run.scenario.network
    side = None if run.scenario.channel.input_file else network.area_m
    points = np.array([*nodes.values(), *([(0, 0), (side, side)] if side else ())])
    size = np.array([HALF - 20 - _MAP_LEFT, _MAP_HEIGHT])
    metres_per_pixel = 1.12 * float((np.maximum(np.ptp(points, axis=0), 10) / size).max())
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    low, high = middle - size * metres_per_pixel / 2, middle + size * metres_per_pixel / 2
    chart = SvgChart(
        "Network",
        numbers("x (m)", low[0], high[0], most=6),
        numbers("y (m)", low[1], high[1], most=5),
        f"Drop 0. A UE's shade is its final {of_its_link(run.drops.leading_curve)}."
        if places.get(UE)
        else "",
        height=_MAP_HEIGHT,
        left=_MAP_LEFT,
    )
    if side:
        edge: dict[str, Any] = {"stroke": GREY, "stroke_dasharray": "4 3" if network.wrap_around else None}
        chart.path(chart.box(0, 0, side, side), **edge)
        chart.key("The area, which wraps around" if network.wrap_around else "The area", "s", **edge)
    r = min(max(70 / math.sqrt(len(nodes)), 1.2), 6)
    few = len(nodes) <= _MOST_LABELS
    spots = {node: (chart.x(x), chart.y(y)) for node, (x, y) in nodes.items()}
    stations = [node for node in spots if node.startswith(BS)]
    for node in stations:
        chart.dots("^", [spots[node]], r, node, fill=GREY)
    if stations:
        chart.key("BS", "^", fill=GREY)
    if places.get(UE):
        _draw_ues(chart, run, spots, r)
    if missed := sorted({incident.node for incident in run.incidents(IncidentKind.MISS)} & spots.keys()):
        rings = [spots[node] for node in missed]
        chart.dots("o", rings, 1.6 * r, stroke=ALARM, stroke_width=round(r / 4, 1), opacity=1 if few else 0.5)
        chart.key("Missed a phase", "o", stroke=ALARM, stroke_width=1.5)
    if network.layout == "random" and not run.scenario.channel.input_file and run.setups > 1:
        chart.caption += f" The BSs fall anew in each {'drop' if run.realisations == 1 else 'set-up'}."
    if few:
        _label(chart, {node: spots[node] for node in (*missed, *reversed(spots))}, r)
    return chart


def _draw_ues(chart: SvgChart, run: ReportedRun, spots: dict[str, Point], r: float) -> None:
    outline: dict[str, Any] = {"stroke": INK, "stroke_width": 0.6}
    if run.arrays["drop"][0] != 0:
        chart.caption = "Drop 0, which has not finished."
        chart.dots("o", [spots[node] for node in spots if node.startswith(UE)], r, fill="#fff", **outline)
        chart.key("UE", "o", fill="#fff", **outline)
        return
    score = run.drops.leading_curve
    rates = run.values(score)[0, -1]
    edges = np.linspace(rates.min(), rates.max(), len(RATE_SHADES) + 1)
    shades = np.searchsorted(edges[1:-1], rates)
    for k, (rate, shade) in enumerate(zip(rates, shades, strict=True)):
        tip = f"{UE}-{k}: {rate:.2f} {score.unit}"
        chart.dots("o", [spots[f"{UE}-{k}"]], r, tip, fill=RATE_SHADES[shade], **outline)
    for shade in sorted(set(shades)):
        label = f"{edges[shade]:.1f}–{edges[shade + 1]:.1f} {score.unit}"
        chart.key(label, "o", fill=RATE_SHADES[shade], **outline)


def _label(chart: SvgChart, spots: dict[str, Point], r: float) -> None:
    """Name each node, in the order given, on a side where the name covers nothing."""
    taken = [(x, y, r, r) for x, y in spots.values()]  # centres and half sizes
    for node, (x, y) in spots.items():
        w = 0.45 * LETTER * len(node)
        h = 6
        for dx, dy in ((0, r + 9), (0, -r - 9), (r + w + 4, 0), (-r - w - 4, 0)):
            cx = x + dx
            cy = y + dy
            inside = chart.left < cx - w and cx + w < chart.width and h < cy < chart.bottom - h
            if inside and all(abs(cx - X) >= w + W or abs(cy - Y) >= h + H for X, Y, W, H in taken):
                taken.append((cx, cy, w, h))
                chart.text(cx, cy + 3, node, **{"class": "node"})
                break


def powers(run: ReportedRun, role: str) -> SvgChart:
    """Each node's mean and highest transmit power, over the drops in which it sent."""
    name = role.upper()
    limit = getattr(run.scenario.network, f"{role}_power_dbm")
    means, peaks = run.powers_w[role]
    count = means.shape[1]
    sent = np.flatnonzero(means.max(axis=0) > 0)
    mean = 10 * np.log10(means[:, sent].sum(axis=0) / (means[:, sent] > 0).sum(axis=0)) + 30
    peak = 10 * np.log10(peaks[:, sent].max(axis=0)) + 30
    data = run.arrays.get("uplink_power_w", 0 * means) if role == UE else 0 * means
    scored = np.flatnonzero(data.max(axis=0) > 0)
    of_data = 10 * np.log10(data[:, scored].mean(axis=0)) + 30
    low, high = min(mean.min(initial=limit - 3), of_data.min(initial=limit)), peak.max(initial=limit + 1)
    margin = 0.06 * (high - low)
    share = run.metrics.get(f"{role}_over_limit")
    caption = "" if share is None else f"{percent(share)} of {name} transmissions were over the limit."
    phases = [phase for phase in run.summary.phases or () if phase.sender == role and phase.transmissions]
    if phases[1:] and any(phase.over_limit for phase in phases):
        shares = (f"{percent(phase.over_limit / phase.transmissions)} in {phase.name}" for phase in phases)
        caption = f"{caption.removesuffix('.')}: {', '.join(shares)}."
    if role == UE and run.metrics.get("uplink_over_limit"):
        caption = f"{percent(run.metrics['uplink_over_limit'])} of UEs had an x over the limit."
    if share and run.enforced:
        caption += " The air scaled them down to it."
    if len(sent) < count:
        caption += f" {count - len(sent)} of {count} sent nothing."
    chart = SvgChart(
        f"{name} transmit power",
        numbers(name, -0.7, count - 0.3, whole=True, most=9),
        numbers("Power (dBm)", low - margin, high + margin),
        caption,
        height=200,
    )
    r = min(max(150 / count, 1.3), 3.5)
    lows = chart.pixels(sent, mean)
    highs = chart.pixels(sent, peak)
    stems = "".join(f"M{x:.1f} {y:.1f}V{top:.1f}" for (x, y), (_, top) in zip(lows, highs, strict=True))
    dashed: dict[str, Any] = {"stroke": ALARM, "stroke_width": 1.5, "stroke_dasharray": "6 3"}
    chart.path(stems, stroke="#c8c8c8", stroke_width=round(r / 3, 1))
    chart.dots("v", highs, r, fill=INK)
    chart.dots("o", lows, r, fill=run.style.colour)
    chart.path(f"M{chart.left} {chart.y(limit):.1f}H{chart.right}", **dashed)
    chart.key("Mean", "o", fill=run.style.colour)
    chart.key("Highest", "v", fill=INK)
    if len(scored):
        chart.dots("s", chart.pixels(scored, of_data), r, fill=GREY)
        chart.key("Uplink data, at the end", "s", fill=GREY)
    chart.key(f"Limit, {limit:g} dBm", d="M12 7H36", **dashed)
    return chart


def misses(run: ReportedRun) -> SvgChart | None:
    """None if nobody missed a phase. Nodes that fared alike share a row."""
    axis, each = iteration_columns(run.iterations)
    by_node: dict[str, set[tuple[int, bool]]] = defaultdict(set)
    for incident in run.incidents(IncidentKind.MISS):
        late = incident.why in DELAYS
        by_node[incident.node] |= {(iteration // each, late) for iteration in incident.iterations}
    if not by_node:
        return None
    alike: dict[frozenset[tuple[int, bool]], list[str]] = defaultdict(list)
    for node in sorted(by_node, key=node_order):
        alike[frozenset(by_node[node])].append(node)
    others = sorted(alike, key=len, reverse=True)[_MOST_ROWS - 1 :] if len(alike) > _MOST_ROWS else []
    merged = [node for cells in others for node in alike.pop(cells)]
    groups = list(alike.items())
    names = [f"{nodes[0]} and {len(nodes) - 1} more" if nodes[1:] else nodes[0] for nodes in alike.values()]
    if merged:
        groups.append((frozenset().union(*others), merged))
        names.append(f"{len(merged)} others")
    caption = "The iterations in which a node missed a phase, in any drop."
    chart = SvgChart(
        "Who was late or missing", axis, rows(names), caption, FULL, height=16 * len(names), left=_LEFT
    )
    for late, label, colour, half in _MISSES:
        if not any(kind == late for cells, _ in groups for _, kind in cells):
            continue
        for row, (cells, nodes) in enumerate(groups):
            spans = [column_span(run.iterations, at, each) for at, kind in sorted(cells) if kind == late]
            if shape := "".join(chart.box(left, row - half, right, row + half) for left, right in spans):
                chart.path(shape, listing(nodes), fill=colour)
        chart.key(label, d=f"M18 {7 - 16 * half:.1f}h18v{32 * half:.1f}h-18z", fill=colour)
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
    thousands = sum(most >= scale for scale in (1e3, 1e6, 1e9))
    unit, scale = ("bytes", "kB", "MB", "GB")[thousands], 1e3**thousands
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
            chart.path(chart.box(0, top, size / scale, top + thick), fill=colour)
            chart.text(chart.x(size / scale) + 5, chart.y(top + thick / 2) + 4, console.size(size), "start")
    chart.key("On the air", fill=_AIR)
    used = any(backhaul for _, backhaul in sizes.values())
    chart.key("On the backhaul" if used else "On the backhaul: none", fill=_BACKHAUL)
    return chart
