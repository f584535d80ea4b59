"""The distributions of the scores: a chart for each built-in unit, and one for each of a user's arrays."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from airbed.display.palette import Style
from airbed.report.chart import GREY, Axis, SvgChart, cut, numbers, thinned
from airbed.report.rates import look, quantity
from airbed.report.run import ReportedRun
from airlink.arrays import Real
from airlink.names import listing
from airlink.scores import RATES, BySetup, Score

_MOST_OF_USERS = 6
_SMALL = 200  # a chart's height
_LEAST_SPAN = 1e-3  # of an axis, beside its values. Less would need long ticks, and show rounding.
_Series = list[tuple[Real, Style]]


def charts(runs: list[ReportedRun]) -> list[SvgChart]:
    alone = len(runs) == 1
    units = dict.fromkeys([RATES.unit, *(one.unit for run in runs for one in run.scores if not one.users)])
    users = list(_users_scores(runs).items())
    drawn = [_of_a_unit(runs, unit, alone) for unit in units]
    drawn += [_of_a_user(having, score, alone) for score, having in users[:_MOST_OF_USERS]]
    if rest := [score.name for score, _ in users[_MOST_OF_USERS:]]:
        drawn[-1].caption += f" There is no chart of {listing(rest, 4)}. Their values are in results.npz."
    return drawn


def _users_scores(runs: list[ReportedRun]) -> dict[Score, list[ReportedRun]]:
    """Those with more than one value, the leads first. Runs share one if its name, unit and axes agree."""
    having: dict[Score, list[ReportedRun]] = defaultdict(list)
    for run in runs:
        for score in run.scores:
            having[score].append(run)
    return {
        score: having[score]
        for score in (*(run.drops.lead for run in runs), *having)
        if score.users and any(run.arrays[score.name].size > 1 for run in having[score])
    }


def _of_a_unit(runs: list[ReportedRun], unit: str, alone: bool) -> SvgChart:
    leading = [(run, link) for run in runs for link in run.links(unit)[:1]]
    built_in = [
        (run, score) for run in runs for score in run.scores if score.unit == unit and not score.users
    ]
    drawn = dict.fromkeys([*leading, *built_in])
    series = [(score.final(run.values(score)), look(run, score, alone)) for run, score in drawn]
    if alone and runs[0].arrays["last_iteration"].any():
        run, link = leading[0]
        at = "Uplink, at" if link.uplink else "At"
        start = run.values(link)[:, 0], Style(f"{at} the start", GREY, (2, 2), "s")
        series[:1] = [start, (series[0][0], replace(run.style, label=f"{at} the end"))]
    caption = "Every UE of every drop." if alone else "Every UE of every drop, at the end of training."
    for score in dict.fromkeys(score for _, score in drawn if isinstance(score.gathering, BySetup)):
        caption += f" The {score.in_a_sentence} has one value for each UE of each set-up."
    what = quantity(unit)
    chart = SvgChart(
        f"UE {what}s",
        numbers(f"{what.capitalize()} ({unit})", 0, 1.03 * max(float(values.max()) for values, _ in series)),
        numbers(f"UEs at or below this {'rate' if unit == RATES.unit else 'value'} (%)", 0, 100, most=5),
        caption,
        height=_SMALL if unit != RATES.unit else 270 if alone else 330,
    )
    return _with_steps(chart, series)


def _of_a_user(runs: list[ReportedRun], score: Score, alone: bool) -> SvgChart:
    series = [(run.values(score), look(run, score, alone)) for run in runs]
    axis, scale = _axis(score, np.concatenate([values.ravel() for values, _ in series]))
    chart = SvgChart(
        score.name,
        axis,
        numbers(f"{'UEs' if score.by_ue else 'Drops'} at or below this value (%)", 0, 100, most=5),
        "Every UE of every drop." if score.by_ue else "One value for each drop.",
        height=_SMALL,
    )
    return _with_steps(chart, [(values / scale, style) for values, style in series])


def _axis(score: Score, values: Real) -> tuple[Axis, float]:
    """For values of any sign and size, and the power of ten by which they are to be divided."""
    size = float(np.abs(values).max()) or 1.0
    exponent = 0 if 0.01 <= size < 1e4 else max(3 * math.floor(math.log10(size) / 3), -300)
    scale = 10.0**exponent
    low, high = float(values.min()) / scale, float(values.max()) / scale
    margin = max(0.04 * (high - low), (_LEAST_SPAN if high > low else 0.1) * size / scale)
    unit = f"1e{exponent} {score.unit}".strip() if exponent else score.unit
    label = cut(score.name, 30) + (f" ({unit})" if unit else "")
    axis = numbers(label, low - margin, high + margin, most=6)
    inner = {at: words for at, words in axis.ticks.items() if 0.03 < axis.share(at) < 0.97}
    return axis._replace(ticks=inner), scale  # a long tick at either end would have no room


def _with_steps(chart: SvgChart, series: _Series) -> SvgChart:
    for values, style in series:  # the corners of the empirical distribution function
        at = np.array(thinned(values.size, 300))
        percent = np.concatenate([[0], 100 * (at + 1) / values.size])
        chart.line(np.sort(values, axis=None)[at].repeat(2), percent.repeat(2)[1:-1], style)
    return chart
