"""A sweep's charts: the scores against the first axis, the rates against network time, and testbed time."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from airbed.display import palette
from airbed.display.console import plain
from airbed.results.intervals import Estimate
from airbed.studies.plots import Chart, Panel, Series
from airbed.studies.sweeps.grid import keys_of
from airbed.studies.sweeps.measured import Measured, basis, counted_range, leading_curve, shown_scores
from airbed.studies.sweeps.terminal import findings
from airbed.studies.tables import text_of
from airlink.scores import RATES, UPLINK_RATES, ByIteration, BySetup, Score

_MOST_PANELS = 16  # of one quantity
_MOST_ROWS = 4  # where each quantity has a column
_MOST_MARKS = 200  # on a curve
_WIDELY = 5  # times: curves whose lengths differ by this much get a logarithmic axis
_UNITS = {"dbm": "dBm", "db": "dB", "deg": "degrees", "m": "m", "kmh": "km/h", "ghz": "GHz", "ms": "ms"}
_MOST_SCORES = 6
_LONGEST_LABEL = 27  # letters in a line beside a panel
_INTERVALS = "with 95% confidence intervals"
_AT_THE_END = "After training"
_GAP = Estimate(math.nan, math.nan, math.nan)
_IDEAL = palette.Style("Ideal", "#888888", (4, 3), "")
# For the values of an axis. The colours are Okabe and Ito's.
_LOOKS = (
    *(("#000000", (), "o"), ("#E69F00", (6, 1.5), "s"), ("#56B4E9", (3, 1.5), "^")),
    *(("#009E73", (1, 1.5), "D"), ("#CC79A7", (6, 1.5, 1, 1.5), "v"), ("#0072B2", (9, 2), "P")),
    ("#D55E00", (4, 1.5, 1, 1.5, 1, 1.5), "X"),
)


def rates_chart(measured: Sequence[Measured], caveat: str) -> Chart:
    """Each score has a column of panels, the lead first. With no axis, a score's x is its iterations."""
    axis = _first_axis(measured)
    lead, *others = shown_scores(measured)
    bounds = [score for score in others if isinstance(score.gathering, BySetup)]
    scores = [lead, *(score for score in others if score not in bounds)]
    columns = _columns(scores[:_MOST_SCORES])
    panels, left_out = _panels(measured, axis, columns, partial(_score_series, axis, bounds))
    final = [bool(axis) or not isinstance(score.gathering, ByIteration) for score in columns]
    if not axis:
        panels = [
            replace(panel, x_label="") if end else panel for panel, end in zip(panels, final, strict=True)
        ]
    title = f"{lead.label} {'after' if final[0] else 'during'} training"
    fewer = (
        f"The first {_MOST_SCORES} of {len(scores)} scores; sweep.csv has all."
        if scores[_MOST_SCORES:]
        else ""
    )
    note = _joined(basis(measured, _INTERVALS), caveat, left_out, fewer)
    return Chart(title, _x_label(axis) or "Training iterations", _y_label(lead), panels, note)


def network_time_chart(measured: Sequence[Measured], caveat: str) -> Chart:
    """A curve for each value of the first axis, in a panel for each scheme. With no axis, for each scheme."""
    axis = _first_axis(measured)
    values = list(dict.fromkeys(text_of(one.values.get(axis)) for one in measured))
    shown = [values[place] for place in _spread(len(values), len(_LOOKS))]
    styles = {
        value: palette.Style(f"{axis} = {_clipped(value)}", *look)
        for value, look in zip(shown if axis else (), _LOOKS, strict=False)
    }
    drawn = [one for one in measured if text_of(one.values.get(axis)) in shown]
    lead = leading_curve(measured)
    curves = (score for score in shown_scores(measured) if isinstance(score.gathering, ByIteration))
    links = list(dict.fromkeys((lead, *(score for score in curves if score.unit == lead.unit))))
    panels, left_out = _panels(drawn, axis, _columns(links), partial(_curves, axis, styles), bool(axis))
    ends = [line.x[-1] for panel in panels for line in panel.series if line.x[-1]]
    fewer = f"{len(shown)} of {len(values)} values; curves.csv has all." if shown != values else ""
    note = _joined(
        basis(measured, _INTERVALS), "An iteration is drawn at its mean time.", fewer, left_out, caveat
    )
    scale: Literal["log", "linear"] = "log" if ends and max(ends) >= _WIDELY * min(ends) else "linear"
    schemes = len({one.scheme for one in measured})
    columns = schemes if axis and 1 < schemes <= _MOST_ROWS else None  # a column for each
    return Chart(
        f"{lead.label} against network time",
        "Network time (ms)",
        _y_label(lead),
        panels,
        note,
        scale,
        columns,
    )


def timing_chart(measured: Sequence[Measured]) -> Chart:
    """Its x is the axis of the speed-up, if there is one."""
    up = measured[0].speed_up
    axis = up.axis if up else _first_axis(measured)
    timings = [one.timed for one in measured if one.timed]
    sizes = [one.drops for one in timings]
    columns: dict[Callable[[Any], Estimate], str] = {
        lambda one: one.timed.iteration_mean_ms: "Time per iteration (ms)",
        **({_speed_up: "Speed-up per drop" if max(sizes) > 1 else "Speed-up"} if up else {}),
        lambda one: one.timed.start_s: "Time to start (s)",
    }
    panels, left_out = _panels(measured, axis, columns, partial(_time_series, axis))
    backends = list(dict.fromkeys(one.point.job.backend.name for one in measured))
    title = f"Time on the {' and '.join(backends)} back end{'s' if backends[1:] else ''}"
    repeats = timings[0].wanted
    runs = f"Means of {repeats} runs, with 95% confidence intervals." if repeats > 1 else "One run each."
    batch = f"An iteration is for a batch of {counted_range(sizes, 'drop')}. {runs}"
    return Chart(title, _x_label(axis), "", panels, _joined(batch, left_out, *findings(measured)))


def _panels(
    measured: Sequence[Measured],
    axis: str,
    columns: dict[Any, str],
    series: Callable[..., list[Series]],
    by_scheme: bool = False,
) -> tuple[list[Panel], str]:
    """A panel for each column at each setting of the other axes, and a sentence about those left out.

    `columns` has each one's label, and `series` gives a scheme's lines in a column.
    """
    settings: dict[str, dict[str, list[Measured]]] = {}
    for one in measured:
        others = [f"{name} = {text_of(value)}" for name, value in one.values.items() if name != axis]
        title = ", ".join(others)
        if by_scheme:
            title = f"{palette.style(one.shown_as).label}\n{title}".strip()
        settings.setdefault(title, {}).setdefault(one.scheme, []).append(one)
    most = _MOST_PANELS if len(columns) == 1 else _MOST_ROWS
    panels = []
    for title, schemes in [*settings.items()][:most]:
        for column, label in columns.items():
            lines = [line for own in schemes.values() for line in series(own, column)]
            panels.append(Panel(lines, title, label))
    left_out = f"The first {most} of {len(settings)} settings; the CSV files have all."
    return panels, left_out if len(settings) > most else ""


def _speed_up(one: Measured) -> Estimate:
    assert one.speed_up
    return one.speed_up.measured


def _time_series(axis: str, own: list[Measured], figure: Callable[[Measured], Estimate]) -> list[Series]:
    x = [one.values.get(axis, "") for one in own]
    series = [Series(own[0].shown_as, x, list(map(figure, own)))]
    ideal = [one.speed_up.ideal for one in own if one.speed_up and one.speed_up.ideal]
    if ideal and figure is _speed_up:
        series.append(Series("", x, [Estimate(y, math.nan, math.nan) for y in ideal], style=_IDEAL))
    return series


def _score_series(axis: str, bounds: Sequence[Score], own: list[Measured], score: Score) -> list[Series]:
    """One scheme's totals. A link's sum rate has that link's `bounds` beside it, at the end of training."""
    if not any(score in one.shown for one in own):
        return []
    first = own[0]
    x = [one.values.get(axis, _AT_THE_END) for one in own]
    y = [one.totals[score] if score in one.shown else _GAP for one in own]
    broke = [one.broke for one in own]
    if not axis and score in first.curves:
        y = first.curves[score]
        x = list(range(len(y)))
        broke = [()] * (len(y) - 1) + broke
    series = [Series(first.shown_as, x, y, broke=broke)]
    for bound in (bound for bound in bounds if score is (UPLINK_RATES if bound.uplink else RATES)):
        ends = {at: one.totals[bound] for at, one in enumerate(own, len(x) - len(own)) if bound in one.shown}
        if ends:
            variant = bound.in_a_sentence.removeprefix("uplink ")
            series.append(Series(first.shown_as, [x[at] for at in ends], [*ends.values()], variant))
    return series


def _curves(axis: str, styles: dict[str, palette.Style], own: list[Measured], link: Score) -> list[Series]:
    series = []
    for one in (one for one in own if link in one.shown):
        curve, elapsed_s = one.curves[link], one.elapsed_s
        early = np.geomspace(1, len(curve), _MOST_MARKS // 2).astype(int) - 1  # where training is fastest
        marks = sorted({*_spread(len(curve), _MOST_MARKS // 2), *early.tolist()})
        x = [1000 * elapsed_s[n] for n in marks]
        broke = [()] * (len(marks) - 1) + [one.broke]
        value = text_of(one.values.get(axis))
        name = value if axis else one.shown_as
        y = [curve[n] for n in marks]
        series.append(Series(name, x, y, broke=broke, style=styles.get(value), steps=True))
    return series


def _spread(count: int, most: int) -> list[int]:
    """All places below `count`, or `most` of them evenly from the first to the last."""
    return [round(place) for place in np.linspace(0, count - 1, min(count, most))]


def _first_axis(measured: Sequence[Measured]) -> str:
    return next(iter(measured[0].values), "")


def _columns(scores: Sequence[Score]) -> dict[Score, str]:
    """With the label of each one's axis. A single score takes the chart's."""
    if len(scores) == 1:
        return {scores[0]: ""}
    both = any(score.uplink for score in scores)
    return {
        score: _y_label(score, f"Downlink {score.in_a_sentence}" if both and score.downlink else score.label)
        for score in scores
    }


def _y_label(score: Score, words: str = "") -> str:
    words = words or f"Mean {score.in_a_sentence}"
    return textwrap.fill(plain(f"{words} ({score.unit})" if score.unit else words), _LONGEST_LABEL)


def _clipped(value: str) -> str:
    return value if len(value) <= 60 else f"{value[:24]}…{value[-35:]}"


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _x_label(axis: str) -> str:
    units = {_UNITS.get(key.rpartition("_")[2]) for key in keys_of(axis)}
    label = " and ".join(keys_of(axis))
    return f"{label} ({units.pop()})" if len(units) == 1 and None not in units else label
