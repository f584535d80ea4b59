"""The charts of rates: convergence with its faults, and the distribution over UEs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airbed.display.palette import UPLINK, Style
from airbed.report.chart import (
    ALARM,
    FULL,
    GREY,
    HALF,
    INK,
    LETTER,
    SvgChart,
    box,
    cut,
    extremes,
    numbers,
    path,
    polygon,
    text,
    thinned,
)
from airbed.report.run import ReportedRun
from airlink.arrays import Real
from airlink.scores import FURTHER_SCORES, RATES, UPLINK_RATES, BySetup, Score

_MOST_LANES = 6
_MOST_BOLD_LINES = 15  # more would hide the curves
_LANE = 17


def convergence(runs: list[ReportedRun], title: str = "Convergence", width: int = HALF) -> SvgChart:
    sums = [run.drops.sum_rates for run in runs]
    alone = len(runs) == 1
    band = np.percentile(sums[0], [10, 90], axis=0) if alone and len(sums[0]) > 1 else None
    curves = [run.result.sum_rate_curve for run in runs]
    uplinks = {
        run.name: r.sum(axis=2).mean(axis=0) for run in runs if (r := run.result.uplink_rates) is not None
    }
    highest = max(
        float(values.max()) for values in (*curves, *uplinks.values(), *(() if band is None else band))
    )
    iterations = numbers("Iteration", 0, max(run.iterations for run in runs), whole=True)
    faults = FaultMarks(runs, SvgChart(title, iterations, iterations, width=width))
    caption = "The mean over drops." if any(len(one) > 1 for one in sums) else ""
    if faults.height:
        caption += " Each bar above the plot spans a fault."
    chart = SvgChart(
        title,
        iterations,
        numbers("Sum rate (bps/Hz)", 0, 1.05 * highest),
        caption,
        width,
        top=10 + faults.height,
        height=max(330 - faults.height, 250),
    )
    faults.draw(chart)
    if band is not None:
        at = thinned(band.shape[1])
        outline = chart.pixels(at, band[0, at]) + chart.pixels(at, band[1, at])[::-1]
        chart.add(path(polygon(outline), fill=runs[0].style.colour, opacity=0.18))
        chart.key("10th to 90th percentile of drops", fill=runs[0].style.colour, opacity=0.25)
    for run, curve in zip(runs, curves, strict=True):
        at = extremes(curve)
        chart.line(at, curve[at], run.style, _label(run, alone))
        if run.name in uplinks:
            at = extremes(uplinks[run.name])
            chart.line(at, uplinks[run.name][at], *_beside(run, UPLINK_RATES, alone))
    return chart


def timeline(run: ReportedRun) -> list[SvgChart]:
    """What the live view showed: the sum rates, and under them the weakest UE, with the same faults."""
    above = convergence([run], "Timeline", FULL)
    weakest = run.result.rates.min(axis=2).mean(axis=0)
    below = SvgChart(
        "Weakest UE", above.x_axis, numbers("Rate (bps/Hz)", 0, 1.05 * weakest.max(), most=4), "", FULL, 130
    )
    FaultMarks([run], below).draw_lines(below)
    at = extremes(weakest)
    below.line(
        at, weakest[at], replace(run.style, colour=INK, dashes=(), marker=""), "The lowest rate of any UE"
    )
    return [above, below]


def _beside(run: ReportedRun, score: Score, alone: bool) -> tuple[Style, str]:
    """The look and the label of a further score."""
    label = (score.label if alone else f"{run.name}: {score.in_a_sentence}").removesuffix(" sum rate")
    dashes = (0.6, 1.6) if isinstance(score.gathering, BySetup) else (3.0, 1.6)
    style = replace(run.style, dashes=dashes, marker="")
    if score.uplink:  # alone it can have a colour of its own
        style = replace(style, colour=UPLINK) if alone else replace(style, dashes=(*dashes, 0.6, 3.2))
    return style, label


def distribution(runs: list[ReportedRun]) -> SvgChart:
    alone = len(runs) == 1
    series = [(run.result.rates[:, -1], run.style, _label(run, alone)) for run in runs]
    if alone and runs[0].result.last_iteration.any():
        rates = runs[0].result.rates
        style = runs[0].style
        start = replace(style, colour=GREY, dashes=(2, 2), marker="s")
        series = [(rates[:, 0], start, "At the start"), (rates[:, -1], style, "At the end")]
    caption = "Every UE of every drop." if alone else "Every UE of every drop, at the end of training."
    for score in (score for score in FURTHER_SCORES if score.unit == RATES.unit):
        having = [run for run in runs if run.drops.totals(score) is not None]
        for run in having:
            series.append((score.final(run.result.scores[score.name]), *_beside(run, score, alone)))
        if having and isinstance(score.gathering, BySetup):
            caption += f" The {score.in_a_sentence} has one value for each UE of each set-up."
    chart = SvgChart(
        "UE rates",
        numbers("Rate (bps/Hz)", 0, 1.03 * max(float(values.max()) for values, _, _ in series)),
        numbers("UEs at or below this rate (%)", 0, 100, most=5),
        caption,
        height=270 if alone else 330,
    )
    for values, style, label in series:
        chart.line(*_staircase(values), style, label)
    return chart


def _staircase(values: Real) -> tuple[Real, Real]:
    """The corners of an empirical distribution function, in percent."""
    at = np.array(thinned(values.size, 300))
    shares = np.concatenate([[0], 100 * (at + 1) / values.size])
    return np.sort(values, axis=None)[at].repeat(2), shares.repeat(2)[1:-1]


def _label(run: ReportedRun, alone: bool) -> str:
    if alone:
        return run.style.label
    over = f", over the {' and the '.join(map(str.upper, run.broke))} limit" if run.broke else ""
    return f"{run.name}: {run.style.label}{over}"


class _Bar(NamedTuple):
    spec: str
    left: float
    right: float
    ends: bool  # before the run does
    lane: int
    words: str  # empty where there is no room for them
    words_at: float


class FaultMarks:
    """Faults on a chart by iteration: a bar above the plot for each, and a line where it begins and ends.

    They share a lane where their names fit. Those that fit in none share the last, with no names.
    """

    def __init__(self, runs: list[ReportedRun], like: SvgChart) -> None:
        """The charts to draw on have the width and the x axis of `like`."""
        faults = sorted(
            (one.first, one.last, f"{run.name}: {one.spec}" if runs[1:] else one.spec, run.iterations)
            for run in runs
            for one in run.summary.faults
        )
        self._bars: list[_Bar] = []
        taken_to = [-1.0] * (_MOST_LANES - 1)
        for first, last, spec, iterations in faults:
            left = like.x(first)
            right = max(like.x(last), left + 3)
            words = cut(spec, 56)
            at = _fitting(like, left, words)
            lane = next((lane for lane, end in enumerate(taken_to) if end < at), len(taken_to))
            if named := lane < len(taken_to):
                taken_to[lane] = max(right, at + 1.1 * LETTER * len(words))
            self._bars.append(_Bar(spec, left, right, last < iterations, lane, words if named else "", at))
        self.height = _LANE * max((bar.lane + 1 for bar in self._bars), default=0)

    def draw(self, chart: SvgChart) -> None:
        self.draw_lines(chart, from_bars=True)
        for bar in self._bars:
            chart.add(path(box(bar.left, _y(bar), bar.right, _y(bar) + 3), bar.spec, fill=ALARM))
        labels = [bar for bar in self._bars if bar.words]
        if rest := [bar for bar in self._bars if not bar.words]:
            words = f"{len(rest)} more faults" if rest[1:] else cut(rest[0].spec, 56)
            labels.append(rest[0]._replace(words=words, words_at=_fitting(chart, rest[0].left, words)))
        chart.add(
            *(text(bar.words_at, _y(bar) - 3, bar.words, "start", **{"class": "fault"}) for bar in labels)
        )

    def draw_lines(self, chart: SvgChart, from_bars: bool = False) -> None:
        paint = {"stroke": ALARM, "opacity": 0.7 if len(self._bars) <= _MOST_BOLD_LINES else 0.25}
        for bar in self._bars:
            top = _y(bar) if from_bars else chart.top
            chart.add(path(f"M{bar.left:.1f} {top}V{chart.bottom}", **paint))
            if bar.ends:
                chart.add(path(f"M{bar.right:.1f} {top}V{chart.bottom}", stroke_dasharray="2 3", **paint))


def _y(bar: _Bar) -> int:
    return 18 + bar.lane * _LANE


def _fitting(chart: SvgChart, left: float, words: str) -> float:
    """Where these words start, if they are to stay inside the chart."""
    return max(min(left, chart.width - 1.1 * LETTER * len(words)), 0)
