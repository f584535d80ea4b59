"""Drawing a study's curves. The legend is below the axes, where it hides nothing."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from airbed.display import palette
from airbed.display.console import plain
from airbed.display.figures import drawing_a_file
from airbed.results.intervals import Estimate
from airbed.results.metrics import limits_in_words
from airbed.studies.tables import text_of

_SETTINGS: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e4e4e4",
    "pdf.fonttype": 42,
}
PERFECT_CSI = "perfect CSI"
_DPI = 110
_RING: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "mec": "#B00020", "mew": 1.1, "ls": "none"}
_LETTERS_PER_INCH = 16  # in the legend
_WIDEST = 3  # panels in a row, if they may wrap
_FEW = 12  # values of x; up to this many, each gets a marker and an error bar


@dataclass(frozen=True)
class Series:
    scheme: str
    x: Sequence[Any]
    y: Sequence[Estimate]
    variant: str = ""  # such as PERFECT_CSI; it is drawn thin, with hollow markers
    broke: Sequence[tuple[str, ...]] = ()  # at each x, the roles that broke their power limit
    style: palette.Style | None = None  # for a line that is no scheme's; `scheme` then only tells it apart
    steps: bool = False  # each y holds until the next x


@dataclass(frozen=True)
class Panel:
    series: Sequence[Series]
    title: str = ""
    y_label: str = ""  # in place of the chart's; panels with the same one form a column
    x_label: str | None = None  # in place of the chart's


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    panels: Sequence[Panel]
    note: str = ""
    time_scale: Literal["linear", "log"] | None = None  # if x is a time from 0, which all panels then share
    columns: int | None = None  # of panels that show one quantity


def render(chart: Chart, file_type: str) -> bytes:
    """The chart as a `png` or `pdf` file."""
    file = io.BytesIO()
    with drawing_a_file(_SETTINGS):
        undated = {"CreationDate": None} if file_type == "pdf" else {}
        draw(chart).savefig(file, format=file_type, dpi=_DPI, metadata=undated)
    return file.getvalue()


def draw(chart: Chart) -> Figure:
    count = len(chart.panels)
    quantities = {panel.y_label for panel in chart.panels}
    columns = len(quantities) if len(quantities) > 1 else chart.columns or math.ceil(math.sqrt(count))
    apart = count == len(quantities) > _WIDEST  # each quantity has one panel, so they need no column each
    columns = math.ceil(count / 2) if apart else columns
    rows = math.ceil(count / columns)
    all_series = [series for panel in chart.panels for series in panel.series]
    styles = palette.styles(series.scheme for series in all_series if not series.style)
    styles |= {series.scheme: series.style for series in all_series if series.style}
    labels = _labels(all_series, styles)
    width = max(7.4, 3.4 * columns)
    legend_columns = min(max(int(width * _LETTERS_PER_INCH / (max(map(len, labels.values())) + 6)), 1), 3)
    ringed = any(any(series.broke) for series in all_series)
    note = _wrapped(chart.note, 125)
    foot = max(1.1, 0.3 + 0.19 * math.ceil((len(labels) + ringed) / legend_columns) + 0.13 * note.count("\n"))
    body = max(4.0, 2.5 * rows)
    figure = Figure(figsize=(width, body + foot), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(body, foot)).flat
    shared: Literal["all", "col", "none"] = "all" if len(quantities) == 1 else "none" if apart else "col"
    grid = list(above.subplots(rows, columns, sharey=shared, squeeze=False).flat)
    signed = {p.y_label for p in chart.panels for series in p.series if any(y.mean < 0 for y in series.y)}
    from_zero = quantities - signed - {""}
    lines: dict[str, Line2D] = {}
    for place, (axes, panel) in enumerate(zip(grid, chart.panels, strict=False)):
        for series, line in zip(panel.series, _draw_panel(axes, panel, styles), strict=True):
            lines[labels[series.scheme, series.variant]] = line
        axes.set_title("\n".join(_wrapped(line, 40) for line in panel.title.split("\n", 1)))
        x_label = chart.x_label if panel.x_label is None else panel.x_label
        axes.set_xlabel(
            _wrapped(x_label, 80 if columns == 1 else 40) if apart or place + columns >= count else ""
        )
        axes.set_ylabel(panel.y_label or ("" if place % columns else chart.y_label))
        if panel.y_label in from_zero:  # its axis starts at 0, which the margin at the top must count with
            axes.update_datalim([(0, 0)], updatex=False)
    for axes, panel in zip_longest(grid, chart.panels):
        if panel is None:
            axes.remove()
        elif panel.y_label in from_zero:
            axes.set_ylim(bottom=0)
    if chart.time_scale:
        _share_time(grid[:count], [x for series in all_series for x in series.x], chart.time_scale)
    if ringed:
        lines["Broke a power limit"] = Line2D([], [], **_RING)
    above.suptitle(_wrapped(chart.title, 80), fontsize=11)
    below.legend(
        lines.values(), lines, loc="upper center", ncols=legend_columns, frameon=False, fontsize=8.5,
        handlelength=3.6, columnspacing=1.2,
    )  # fmt: skip
    below.text(0.5, 0.06, note, ha="center", va="bottom", size=7.5, color="#333333")
    return figure


def _share_time(grid: Sequence[Axes], times: Sequence[float], scale: str) -> None:
    """A logarithmic axis is linear up to the power of ten below the first step, so that it shows time 0."""
    if not (later := [time for time in times if time > 0]):
        return
    for axes in grid:
        if scale == "log":
            axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(min(later))), linscale=0.4)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set_xlim(0, max(later) * (1.3 if scale == "log" else 1.03))


def _labels(all_series: Sequence[Series], styles: dict[str, palette.Style]) -> dict[tuple[str, str], str]:
    """By scheme and variant. Each names the limits that were broken in any panel."""
    broken: dict[tuple[str, str], set[str]] = {}
    for series in all_series:
        broken.setdefault((series.scheme, series.variant), set()).update(*series.broke)
    return {
        (scheme, variant): plain(styles[scheme].label) + (variant and f", {variant}") + limits_in_words(roles)
        for (scheme, variant), roles in broken.items()
    }


def _draw_panel(axes: Axes, panel: Panel, styles: dict[str, palette.Style]) -> list[Line2D]:
    if not panel.series:
        return []
    values = [value for series in panel.series for value in series.x]
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    ticks: list[Any] = list(dict.fromkeys(values if numeric else map(text_of, values)))
    lines = []
    for place, series in enumerate(panel.series):
        if numeric:
            x = np.array(series.x, float)
        else:  # categories have no order: no line joins them, and the schemes stand side by side
            x = np.array([ticks.index(text_of(value)) for value in series.x], float)
            x += 0.5 * ((place + 0.5) / len(panel.series) - 0.5)
        lines.append(_draw_series(axes, x, series, styles[series.scheme], joined=numeric, place=place))
        if marked := [n for n, roles in enumerate(series.broke) if roles]:
            axes.plot(x[marked], [series.y[n].mean for n in marked], **_RING)
    if not numeric:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        labels = [plain(tick if len(tick) <= 40 else f"{tick[:14]}…{tick[-25:]}") for tick in ticks]
        slant, side = (25, "right") if sum(map(len, labels)) > 36 else (0, "center")
        axes.set_xticks(range(len(ticks)), labels, rotation=slant, ha=side)
    elif min(ticks) > 0 and max(ticks) >= 100 * min(ticks) and len(ticks) <= _FEW:
        axes.set_xscale("log")
    elif all(isinstance(tick, int) for tick in ticks):
        span = max(ticks) - min(ticks)
        gaps = np.diff(np.sort(np.array(ticks, float)))
        if len(ticks) <= _FEW and all(gaps >= span / 12):
            axes.set_xticks(np.array(ticks, float))
        else:
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=(1, 2, 5, 10)))
    return lines


def _draw_series(
    axes: Axes, x: Any, series: Series, style: palette.Style, *, joined: bool, place: int
) -> Line2D:
    order = np.argsort(x)
    x = x[order]
    (mean, low, high) = np.array(series.y)[order].T
    every = 1 if len(x) <= _FEW or not joined else len(x) // 6 + 1
    (line,) = axes.plot(
        x,
        mean,
        color=style.colour,
        linewidth=0.9 if series.variant else 1.6,
        linestyle="none" if not joined else (0, style.dashes) if style.dashes else "solid",
        drawstyle="steps-post" if series.steps else "default",
        marker=style.marker,
        markersize=5.5,
        markerfacecolor="white" if series.variant else style.colour,
        markevery=(place % every, every),
    )
    if every == 1:
        axes.errorbar(x, mean, (mean - low, high - mean), fmt="none", color=style.colour, lw=0.8, capsize=2)
    else:
        axes.fill_between(
            x, low, high, step="post" if series.steps else None, color=style.colour, alpha=0.13, linewidth=0
        )
    return line


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(plain(text), width, max_lines=3)
