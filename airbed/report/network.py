"""The charts with a mark for each node: the map, and the transmit powers."""

import math

import numpy as np

from airbed.display.palette import RATE_SHADES
from airbed.report.chart import ALARM, GREY, HALF, INK, LETTER, SvgChart, marker, numbers, path, percent, text
from airbed.report.run import ReportedRun
from airlink.incidents import IncidentKind
from airlink.names import BS, UE

_MOST_LABELS = 60
_MAP_HEIGHT = 330
_MAP_LEFT = 72


def network_map(run: ReportedRun) -> SvgChart | None:
    """None if the run knows no positions."""
    places = run.summary.positions or {}
    nodes = {f"{role}-{n}": point[:2] for role in (BS, UE) for n, point in enumerate(places.get(role, ()))}
    if not nodes:
        return None
    network = run.result.scenario.network
    side = None if run.result.scenario.channel.input_file else network.area_m
    points = np.array([*nodes.values(), *([(0, 0), (side, side)] if side else ())])
    size = np.array([HALF - 20 - _MAP_LEFT, _MAP_HEIGHT])
    metres_per_pixel = 1.12 * float((np.maximum(np.ptp(points, axis=0), 10) / size).max())
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    low, high = middle - size * metres_per_pixel / 2, middle + size * metres_per_pixel / 2
    chart = SvgChart(
        "Network",
        numbers("x (m)", low[0], high[0], most=6),
        numbers("y (m)", low[1], high[1], most=5),
        "Drop 0. A UE's shade is its final rate." if places.get(UE) else "",
        height=_MAP_HEIGHT,
        left=_MAP_LEFT,
    )
    if side:
        edge = {"stroke": GREY, "stroke_dasharray": "4 3" if network.wrap_around else None}
        chart.add(path(chart.box(0, 0, side, side), **edge))
        chart.key("The area, which wraps around" if network.wrap_around else "The area", "s", **edge)
    r = min(max(70 / math.sqrt(len(nodes)), 1.2), 6)
    few = len(nodes) <= _MOST_LABELS
    spots = {node: (chart.x(x), chart.y(y)) for node, (x, y) in nodes.items()}
    stations = [node for node in spots if node.startswith(BS)]
    chart.add(*(path(marker("^", *spots[node], r), node, fill=GREY) for node in stations))
    if stations:
        chart.key("BS", "^", fill=GREY)
    if places.get(UE):
        _draw_ues(chart, run, spots, r)
    if missed := sorted({incident.node for incident in run.incidents(IncidentKind.MISS)} & spots.keys()):
        rings = "".join(marker("o", *spots[node], 1.6 * r) for node in missed)
        chart.add(path(rings, stroke=ALARM, stroke_width=round(r / 4, 1), opacity=1 if few else 0.5))
        chart.key("Missed a phase", "o", stroke=ALARM, stroke_width=1.5)
    if network.layout == "random" and not run.result.scenario.channel.input_file and run.setups > 1:
        chart.caption += f" The BSs fall anew in each {'drop' if run.realisations == 1 else 'set-up'}."
    if few:
        _label(chart, {node: spots[node] for node in (*missed, *reversed(spots))}, r)
    return chart


def _draw_ues(chart: SvgChart, run: ReportedRun, spots: dict[str, tuple[float, float]], r: float) -> None:
    outline = {"stroke": INK, "stroke_width": 0.6}
    if run.result.drop[0] != 0:
        chart.caption = "Drop 0, which has not finished."
        ues = "".join(marker("o", *spot, r) for node, spot in spots.items() if node.startswith(UE))
        chart.add(path(ues, fill="#fff", **outline))
        chart.key("UE", "o", fill="#fff", **outline)
        return
    rates = run.result.rates[0, -1]
    edges = np.linspace(rates.min(), rates.max(), len(RATE_SHADES) + 1)
    shades = np.searchsorted(edges[1:-1], rates)
    for k, (rate, shade) in enumerate(zip(rates, shades, strict=True)):
        tip = f"{UE}-{k}: {rate:.2f} bps/Hz"
        chart.add(path(marker("o", *spots[f"{UE}-{k}"], r), tip, fill=RATE_SHADES[shade], **outline))
    for shade in sorted(set(shades)):
        chart.key(
            f"{edges[shade]:.1f}–{edges[shade + 1]:.1f} bps/Hz", "o", fill=RATE_SHADES[shade], **outline
        )


def _label(chart: SvgChart, spots: dict[str, tuple[float, float]], r: float) -> None:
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
                chart.add(text(cx, cy + 3, node, **{"class": "node"}))
                break


def powers(run: ReportedRun, role: str) -> SvgChart:
    """Each node's mean and highest transmit power, over the drops in which it sent."""
    result = run.result
    name = role.upper()
    limit = getattr(result.scenario.network, f"{role}_power_dbm")
    means, peaks = (getattr(result, f"{role}_power_{kind}_w") for kind in ("mean", "peak"))
    count = means.shape[1]
    sent = np.flatnonzero(means.max(axis=0) > 0)
    mean = 10 * np.log10(means[:, sent].sum(axis=0) / (means[:, sent] > 0).sum(axis=0)) + 30
    peak = 10 * np.log10(peaks[:, sent].max(axis=0)) + 30
    data = result.uplink_power_w if role == UE else None
    scored = np.flatnonzero(data.max(axis=0) > 0) if data is not None else sent[:0]
    of_data = 10 * np.log10(data[:, scored].mean(axis=0)) + 30 if data is not None else mean[:0]
    low, high = min(mean.min(initial=limit - 3), of_data.min(initial=limit)), peak.max(initial=limit + 1)
    margin = 0.06 * (high - low)
    share = run.metrics.get(f"{role}_over_limit")
    caption = "" if share is None else f"{percent(share)} of {name} transmissions were over the limit."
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
    colour = run.style.colour
    lows = chart.pixels(sent, mean)
    highs = chart.pixels(sent, peak)
    stems = "".join(f"M{x:.1f} {y:.1f}V{top:.1f}" for (x, y), (_, top) in zip(lows, highs, strict=True))
    dashed = {"stroke": ALARM, "stroke_width": 1.5, "stroke_dasharray": "6 3"}
    chart.add(
        path(stems, stroke="#c8c8c8", stroke_width=round(r / 3, 1)),
        path("".join(marker("v", *point, r) for point in highs), fill=INK),
        path("".join(marker("o", *point, r) for point in lows), fill=colour),
        path(f"M{chart.left} {chart.y(limit):.1f}H{chart.right}", **dashed),
    )
    chart.key("Mean", "o", fill=colour)
    chart.key("Highest", "v", fill=INK)
    if len(scored):
        chart.add(path("".join(marker("s", *point, r) for point in chart.pixels(scored, of_data)), fill=GREY))
        chart.key("Uplink data, at the end", "s", fill=GREY)
    chart.legend.append(([path("M12 7H36", **dashed)], f"Limit, {limit:g} dBm"))
    return chart
