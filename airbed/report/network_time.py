"""The rate against network time: what the radio network would take, on any back end."""

from itertools import pairwise

import numpy as np

from airbed.display.console import duration
from airbed.report.chart import FULL, INK, Axis, Point, SvgChart, extremes, numbers, polygon, thinned
from airbed.report.rates import FaultMarks, by_leading_unit, look, mean_curves, quantity
from airbed.report.run import ReportedRun
from airbed.results.metrics import ELAPSED
from airbed.upgrade.scenarios import retired_in
from airlink.arrays import Real
from airlink.retired import Retired
from airlink.scores import Score

_MOST_LINEAR = 10  # times the longest run may outlast one with no wait, before the axis turns logarithmic
_MOST_BAND_POINTS = 200
_FAR_APART = 40  # pixels


def in_words(run: ReportedRun) -> str:
    if ELAPSED.name not in run.metrics:
        return "It is not known for this run."
    total_s = run.metrics[ELAPSED.name]
    mean = ", as a mean over drops" if len(run.drops) > 1 else ""
    if not run.arrays["last_iteration"].any():
        return f"A radio network would take {duration(total_s)} for the design, which is made once{mean}."
    text = f"A radio network would take {duration(total_s)} for these iterations{mean}."
    if waited_s := run.waited_s:
        return f"{text} Without the waits for delayed messages, it would take {duration(total_s - waited_s)}."
    if _had_free_delays(run):
        return f"{text} In the release that made this run, a delay took no network time."
    return f"{text} Each takes {duration(run.iteration_s)}, and none waits for a delayed message."


def _had_free_delays(run: ReportedRun) -> bool:
    delayed = any(spec.strip().lower().startswith("delay") for spec in run.scenario.fault)
    return delayed and Retired.FREE_DELAYS in retired_in(run.scenario)


def rate_by_time(runs: list[ReportedRun]) -> list[SvgChart]:
    """There is none for one run that never waited: its chart by iteration has the same curve."""
    charts = (_in_a_unit(some, unit, len(runs) == 1) for unit, some in by_leading_unit(runs).items())
    return list(filter(None, charts))


def _in_a_unit(runs: list[ReportedRun], unit: str, alone: bool) -> SvgChart | None:
    times = {run: elapsed.mean(axis=0) for run in runs if (elapsed := run.drops.elapsed_s) is not None}
    if not any(time[-1] for time in times.values()) or (alone and not runs[0].waited_s):
        return None
    curves = mean_curves(list(times), unit)
    leading = {run: run.links(unit)[0] for run in times}
    bands = {run: band for run in times if (band := _band(run, leading[run])) is not None}
    highest = max(values.max() for values in (*curves.values(), *(band[1] for band in bands.values())))
    axis = _axis(times)

    def span(run: ReportedRun, first: int, last: int) -> tuple[float, float]:
        """From the beginning of its first iteration to the end of its last."""
        return times[run][min(first, run.iterations)], times[run][min(last + 1, run.iterations)]

    faults = FaultMarks(list(times), SvgChart("", axis, axis, width=FULL), span)
    chart = SvgChart(
        f"Sum {quantity(unit)} against network time",
        axis,
        numbers(f"Sum {quantity(unit)} ({unit})", 0, 1.05 * highest),
        _caption(list(times), bool(bands)),
        FULL,
        top=10 + faults.height,
    )
    faults.draw(chart)
    for run, (low, high) in bands.items():
        at = _places(run)
        outline = chart.pixels(times[run][at], low) + chart.pixels(times[run][at], high)[::-1]
        chart.path(polygon(outline), fill=run.style.colour, opacity=0.18)
    for (run, link), values in curves.items():
        at = sorted({*extremes(values), *_places(run)})
        chart.line(times[run][at], values[at], look(run, link, alone))
        _mark_far_apart(chart, chart.pixels(times[run][at], values[at]), look(run, link, alone).colour)
    led = [run for run in times if leading[run] is run.drops.leading_curve]
    points = {run: point for run in led if (point := run.drops.point_of_90())}
    for run, (seconds, rate) in points.items():
        tip = f"{run.name}: 90% after {duration(seconds)}"
        ring = [(chart.x(seconds), chart.y(rate))]
        chart.dots("o", ring, 7, tip, stroke=INK, stroke_width=1.5, pointer_events="all")
    if points:
        chart.key("90% of the final rate", "o", stroke=INK, stroke_width=1.5)
    return chart


def _mark_far_apart(chart: SvgChart, points: list[Point], colour: str) -> None:
    """One long iteration would else look like a slow change of the rate."""
    far = [pair for pair in pairwise(points) if pair[1][0] - pair[0][0] > _FAR_APART]
    if far:
        chart.dots("o", dict.fromkeys(point for pair in far for point in pair), 2.5, fill=colour)


def _places(run: ReportedRun) -> list[int]:
    """The iterations to draw. The first ones lie far apart on a logarithmic axis, so all of them stay."""
    count = run.iterations + 1
    return sorted({*range(min(count, 50)), *thinned(count, _MOST_BAND_POINTS)})


def _band(run: ReportedRun, score: Score) -> Real | None:
    """[2, place]: the ends of its total's confidence interval."""
    if run.setups < 2:
        return None
    return np.array(run.drops.curve(score))[_places(run), 1:].clip(0).T


def _axis(times: dict[ReportedRun, Real]) -> Axis:
    """Logarithmic where some iterations would else be squeezed into a corner."""
    longest_s = max(float(time[-1]) for time in times.values())
    moving = [run for run, time in times.items() if time[-1]]
    if longest_s <= _MOST_LINEAR * min(run.iteration_s * run.iterations for run in moving):
        unit, scale = ("ms", 1000) if longest_s < 1 else ("s", 1)
        label, _, _, ticks, _ = numbers(f"Network time ({unit})", 0, longest_s * scale, most=12)
        return Axis(label, 0, longest_s, {place / scale: words for place, words in ticks.items()})
    knee_s = min(run.iteration_s for run in moving)
    decades = np.arange(np.ceil(np.log10(knee_s)), np.floor(np.log10(longest_s)) + 1)
    ticks = {0.0: "0"} | {float(seconds): duration(seconds) for seconds in 10**decades}
    return Axis("Network time, logarithmic", 0, longest_s, ticks, knee_s)


def _caption(runs: list[ReportedRun], has_bands: bool) -> str:
    sentences = []
    if any(len(run.drops) > 1 for run in runs):
        sentences.append("Each iteration's mean rate stands at its mean time.")
    if has_bands:
        sentences.append("A band is the 95% confidence interval of the rate.")
    if runs[1:] and (free := [run.name for run in runs if _had_free_delays(run)]):
        sentences.append(f"Delays took no time in the release that made {', '.join(free)}.")
    return " ".join(sentences)
