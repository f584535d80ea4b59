"""The charts of rates by iteration, with their faults, and the look of each score."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airbed.display.palette import UPLINK, Style
from airbed.report import chart as svg
from airbed.report.chart import ALARM, FULL, HALF, INK, LETTER, SvgChart, cut, numbers, thinned
from airbed.report.run import ReportedRun
from airbed.results.metrics import broken_limits, limits_in_words
from airlink.arrays import Real
from airlink.scores import RATES, AtTheEnd, ByIteration, BySetup, Score

_MOST_LANES = 6
_MOST_BARS = 200  # beyond these, unnamed faults with the same ends share a bar
_MOST_BOLD_LINES = 15  # more would hide the curves
_LANE = 17
_DOWNLINK = "#AA3377"  # where the uplink leads
_DASHES = {ByIteration: (3.0, 1.6), BySetup: (0.6, 1.6), AtTheEnd: (7.0, 2.0)}
# Where a run's fault lies on the x axis, from its first and its last iteration.
_Span = Callable[[ReportedRun, int, int], tuple[float, ...]]


def quantity(unit: str) -> str:
    """What the built-in scores in this unit measure."""
    return "rate" if unit == RATES.unit else "throughput"


def of_its_link(score: Score) -> str:
    return "uplink " * score.uplink + quantity(score.unit)


def by_leading_unit(runs: list[ReportedRun]) -> dict[str, list[ReportedRun]]:
    """Each unit in which a run's curve leads, with all the runs that have a curve in it."""
    units = [run.drops.leading_curve.unit for run in runs]
    return {unit: [run for run in runs if run.links(unit)] for unit in units}


def mean_curves(runs: list[ReportedRun], unit: str) -> dict[tuple[ReportedRun, Score], Real]:
    return {
        (run, link): by_drop.mean(axis=0)
        for run in runs
        for link in run.links(unit)
        if (by_drop := run.drops.curves(link)) is not None
    }


def convergence(runs: list[ReportedRun]) -> list[SvgChart]:
    units = by_leading_unit(runs)
    return [
        _by_iteration(some, unit, len(runs) == 1, "Convergence" + f" in {unit}" * (len(units) > 1), HALF)
        for unit, some in units.items()
    ]


def _by_iteration(runs: list[ReportedRun], unit: str, alone: bool, title: str, width: int) -> SvgChart:
    several_drops = any(len(run.drops) > 1 for run in runs)
    leading = runs[0].drops.curves(runs[0].drops.leading_curve) if alone and several_drops else None
    band = None if leading is None else np.percentile(leading, [10, 90], axis=0)
    curves = [(values, look(run, link, alone)) for (run, link), values in mean_curves(runs, unit).items()]
    highest = max(0 if band is None else band.max(), *(values.max() for values, _ in curves))
    iterations = numbers("Iteration", 0, max(run.iterations for run in runs), whole=True)
    faults = FaultMarks(runs, SvgChart(title, iterations, iterations, width=width))
    caption = "The mean over drops." if several_drops else ""
    if faults.height:
        caption += " Each bar above the plot spans a fault."
    rates = numbers(f"Sum {quantity(unit)} ({unit})", 0, 1.05 * highest)
    height = max(330 - faults.height, 250)
    chart = SvgChart(title, iterations, rates, caption, width, height, top=10 + faults.height)
    faults.draw(chart)
    if band is not None:
        at = thinned(band.shape[1])
        outline = chart.pixels(at, band[0, at]) + chart.pixels(at, band[1, at])[::-1]
        chart.path(svg.polygon(outline), fill=runs[0].style.colour, opacity=0.18)
        chart.key("10th to 90th percentile of drops", fill=runs[0].style.colour, opacity=0.25)
    for values, style in curves:
        chart.curve(values, style)
    return chart


def timeline(run: ReportedRun) -> list[SvgChart]:
    """What the live view showed: the sum rates, and under them the weakest UE, with the same faults."""
    score = run.drops.leading_curve
    above = _by_iteration([run], score.unit, True, "Timeline", FULL)
    weakest = run.values(score).min(axis=2).mean(axis=0)
    rates = numbers(f"{quantity(score.unit).capitalize()} ({score.unit})", 0, 1.05 * weakest.max(), most=4)
    below = SvgChart("Weakest UE", above.x_axis, rates, width=FULL, height=130)
    FaultMarks([run], below).draw_lines(below)
    below.curve(weakest, Style(f"The lowest {of_its_link(score)} of any UE", INK, (), ""))
    return [above, below]


def look(run: ReportedRun, score: Score, alone: bool) -> Style:
    """The look and the label of a run's score. Beside others, it names the limits that the run broke.

    The scheme's own look goes to the leading link, and to a user's score, which has a chart to itself.
    """
    if score.users or score is run.links(score.unit)[0]:
        label = run.style.label + ", uplink" * score.uplink
        broken = limits_in_words(broken_limits(run.metrics, run.scenario))
        return replace(run.style, label=label if alone else f"{run.name}: {label}{broken}")
    words = score.label if alone else score.in_a_sentence
    if isinstance(score.gathering, ByIteration):  # the axis says what it is
        words = "uplink" if score.uplink else "downlink"
        words = words.capitalize() if alone else words
    dashes = _DASHES[type(score.gathering)]
    style = Style(words if alone else f"{run.name}: {words}", run.style.colour, dashes, "")
    if alone and score.uplink != run.drops.leading_curve.uplink:  # it can have a colour of its own
        return replace(style, colour=UPLINK if score.uplink else _DOWNLINK)
    return replace(style, dashes=(*dashes, 0.6, 3.2)) if score.uplink and not alone else style


class _Bar(NamedTuple):
    spec: str
    left: float
    right: float
    ends: bool  # before the run does
    y: int


class FaultMarks:
    """Faults on a chart: a bar above the plot for each, and a line where it begins and ends.

    They share a lane where their names fit. Those that fit in none share the last, with no names.
    """

    def __init__(self, runs: list[ReportedRun], like: SvgChart, span: _Span = lambda _, *ends: ends) -> None:
        """The charts to draw on have the width and the x axis of `like`."""
        faults = sorted(
            (
                span(run, one.first, one.last),
                f"{run.name}: {one.spec}" if runs[1:] else one.spec,
                one.last < run.iterations,
            )
            for run in runs
            for one in run.summary.faults
        )
        self._bars: list[_Bar] = []
        self._names: list[tuple[float, int, str]] = []
        unnamed = []
        drawn = set()
        taken_to = [-1.0] * (_MOST_LANES - 1)
        for (first, last), spec, ends in faults:
            left = like.x(first)
            words = cut(spec, 56)
            at = _fitting(like, left, words)
            lane = next((lane for lane, end in enumerate(taken_to) if end < at), len(taken_to))
            bar = _Bar(spec, left, max(like.x(last), left + 3), ends, 18 + lane * _LANE)
            if len(self._bars) < _MOST_BARS or lane < len(taken_to) or bar[1:] not in drawn:
                self._bars.append(bar)
            drawn.add(bar[1:])
            if lane < len(taken_to):
                taken_to[lane] = max(bar.right, at + 1.1 * LETTER * len(words))
                self._names.append((at, bar.y, words))
            else:
                unnamed.append(bar)
        if unnamed:
            words = f"{len(unnamed)} more faults" if unnamed[1:] else cut(unnamed[0].spec, 56)
            self._names.append((_fitting(like, unnamed[0].left, words), unnamed[0].y, words))
        self.height = _LANE * len({bar.y for bar in self._bars})

    def draw(self, chart: SvgChart) -> None:
        self.draw_lines(chart, from_bars=True)
        for spec, left, right, _, y in self._bars:
            chart.path(f"M{left:.1f} {y:.1f}H{right:.1f}V{y + 3:.1f}H{left:.1f}z", spec, fill=ALARM)
        for x, y, words in self._names:
            chart.text(x, y - 3, words, "start", **{"class": "fault"})

    def draw_lines(self, chart: SvgChart, from_bars: bool = False) -> None:
        paint = {"stroke": ALARM, "opacity": 0.7 if len(self._bars) <= _MOST_BOLD_LINES else 0.25}
        for bar in self._bars:
            top = bar.y if from_bars else chart.top
            chart.path(f"M{bar.left:.1f} {top}V{chart.bottom}", **paint)
            if bar.ends:
                chart.path(f"M{bar.right:.1f} {top}V{chart.bottom}", stroke_dasharray="2 3", **paint)


def _fitting(chart: SvgChart, left: float, words: str) -> float:
    """Where these words start, if they are to stay inside the chart."""
    return max(min(left, chart.width - 1.1 * LETTER * len(words)), 0)
