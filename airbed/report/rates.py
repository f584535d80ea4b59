"""The charts of rates: convergence with its faults, and the distribution over UEs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airbed.display.palette import UPLINK, Style
from airbed.report import chart as svg
from airbed.report.chart import ALARM, FULL, GREY, HALF, INK, LETTER, SvgChart, cut, numbers, thinned
from airbed.report.run import ReportedRun
from airbed.results.metrics import broken_limits, limits_in_words
from airlink.scores import FURTHER_SCORES, RATES, UPLINK_RATES, BySetup, Score

_MOST_LANES = 6
_MOST_BOLD_LINES = 15  # more would hide the curves
_LANE = 17
# Where a run's fault lies on the x axis, from its first and its last iteration.
_Span = Callable[[ReportedRun, int, int], tuple[float, ...]]


def convergence(runs: list[ReportedRun], title: str = "Convergence", width: int = HALF) -> SvgChart:
    alone = len(runs) == 1
    several_drops = any(len(run.drops) > 1 for run in runs)
    band = np.percentile(runs[0].drops.sum_rates, [10, 90], axis=0) if alone and several_drops else None
    curves = [
        (by_drop.mean(axis=0), look(run, link, alone))
        for run in runs
        for link in (RATES, UPLINK_RATES)
        if (by_drop := run.drops.curves(link)) is not None
    ]
    highest = max(0 if band is None else band.max(), *(values.max() for values, _ in curves))
    iterations = numbers("Iteration", 0, max(run.iterations for run in runs), whole=True)
    faults = FaultMarks(runs, SvgChart(title, iterations, iterations, width=width))
    caption = "The mean over drops." if several_drops else ""
    if faults.height:
        caption += " Each bar above the plot spans a fault."
    rates = numbers("Sum rate (bps/Hz)", 0, 1.05 * highest)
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
    above = convergence([run], "Timeline", FULL)
    weakest = run.rates.min(axis=2).mean(axis=0)
    rates = numbers("Rate (bps/Hz)", 0, 1.05 * weakest.max(), most=4)
    below = SvgChart("Weakest UE", above.x_axis, rates, width=FULL, height=130)
    FaultMarks([run], below).draw_lines(below)
    below.curve(weakest, Style("The lowest rate of any UE", INK, (), ""))
    return [above, below]


def look(run: ReportedRun, score: Score, alone: bool) -> Style:
    """The look and the label of a run's score. Beside others, it names the limits that the run broke."""
    if score is RATES:
        broken = limits_in_words(broken_limits(run.metrics, run.scenario))
        return run.style if alone else replace(run.style, label=f"{run.name}: {run.style.label}{broken}")
    label = (score.label if alone else f"{run.name}: {score.in_a_sentence}").removesuffix(" sum rate")
    dashes = (0.6, 1.6) if isinstance(score.gathering, BySetup) else (3.0, 1.6)
    style = Style(label, run.style.colour, dashes, "")
    if score.uplink:  # alone it can have a colour of its own
        style = replace(style, colour=UPLINK) if alone else replace(style, dashes=(*dashes, 0.6, 3.2))
    return style


def distribution(runs: list[ReportedRun]) -> SvgChart:
    alone = len(runs) == 1
    series = [(run.rates[:, -1], look(run, RATES, alone)) for run in runs]
    if alone and runs[0].arrays["last_iteration"].any():
        start = runs[0].rates[:, 0], Style("At the start", GREY, (2, 2), "s")
        series = [start, (runs[0].rates[:, -1], replace(runs[0].style, label="At the end"))]
    caption = "Every UE of every drop." if alone else "Every UE of every drop, at the end of training."
    for score in (score for score in FURTHER_SCORES if score.unit == RATES.unit):
        having = [run for run in runs if run.drops.totals(score) is not None]
        series += [(score.final(run.arrays[score.name]), look(run, score, alone)) for run in having]
        if having and isinstance(score.gathering, BySetup):
            caption += f" The {score.in_a_sentence} has one value for each UE of each set-up."
    chart = SvgChart(
        "UE rates",
        numbers("Rate (bps/Hz)", 0, 1.03 * max(float(values.max()) for values, _ in series)),
        numbers("UEs at or below this rate (%)", 0, 100, most=5),
        caption,
        height=270 if alone else 330,
    )
    for values, style in series:  # the corners of the empirical distribution function
        at = np.array(thinned(values.size, 300))
        percent = np.concatenate([[0], 100 * (at + 1) / values.size])
        chart.line(np.sort(values, axis=None)[at].repeat(2), percent.repeat(2)[1:-1], style)
    return chart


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
        taken_to = [-1.0] * (_MOST_LANES - 1)
        for (first, last), spec, ends in faults:
            left = like.x(first)
            words = cut(spec, 56)
            at = _fitting(like, left, words)
            lane = next((lane for lane, end in enumerate(taken_to) if end < at), len(taken_to))
            bar = _Bar(spec, left, max(like.x(last), left + 3), ends, 18 + lane * _LANE)
            self._bars.append(bar)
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
