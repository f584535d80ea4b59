"""The charts of rates: convergence with its faults, and the distribution over UEs."""

from dataclasses import replace

import numpy as np

from airbed.display.palette import UPLINK, Style
from airbed.report.chart import FULL, GREY, HALF, INK, Chart, extremes, numbers, path, polygon, thinned
from airbed.report.fault_marks import FaultMarks
from airbed.report.run import Run
from airlink.arrays import Real
from airlink.scores import FURTHER_SCORES, RATES, UPLINK_RATES, BySetup, Score


def convergence(runs: list[Run], title: str = "Convergence", width: int = HALF) -> Chart:
    sums = [run.result.rates.sum(axis=2) for run in runs]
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
    faults = FaultMarks(runs, Chart(title, iterations, iterations, width=width))
    chart = Chart(
        title,
        iterations,
        numbers("Sum rate (bps/Hz)", 0, 1.05 * highest),
        "The mean over drops." * any(len(one) > 1 for one in sums)
        + " Each bar above the plot spans a fault." * bool(faults.height),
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


def timeline(run: Run) -> list[Chart]:
    """What the live view showed: the sum rates, and under them the weakest UE, with the same faults."""
    above = convergence([run], "Timeline", FULL)
    weakest = run.result.rates.min(axis=2).mean(axis=0)
    below = Chart(
        "Weakest UE", above.x_axis, numbers("Rate (bps/Hz)", 0, 1.05 * weakest.max(), most=4), "", FULL, 130
    )
    FaultMarks([run], below).draw_lines(below)
    at = extremes(weakest)
    below.line(
        at, weakest[at], replace(run.style, colour=INK, dashes=(), marker=""), "The lowest rate of any UE"
    )
    return [above, below]


def _beside(run: Run, score: Score, alone: bool) -> tuple[Style, str]:
    """The look and the label of a further score."""
    label = (score.label if alone else f"{run.name}: {score.in_a_sentence}").removesuffix(" sum rate")
    dashes = (0.6, 1.6) if isinstance(score.gathering, BySetup) else (3.0, 1.6)
    style = replace(run.style, dashes=dashes, marker="")
    if score.uplink:  # alone it can have a colour of its own
        style = replace(style, colour=UPLINK) if alone else replace(style, dashes=(*dashes, 0.6, 3.2))
    return style, label


def distribution(runs: list[Run]) -> Chart:
    alone = len(runs) == 1
    series = [(run.result.rates[:, -1], run.style, _label(run, alone)) for run in runs]
    if alone and runs[0].result.last_iteration.any():
        rates = runs[0].result.rates
        style = runs[0].style
        start = replace(style, colour=GREY, dashes=(2, 2), marker="s")
        series = [(rates[:, 0], start, "At the start"), (rates[:, -1], style, "At the end")]
    caption = "Every UE of every drop." if alone else "Every UE of every drop, at the end of training."
    for score in (score for score in FURTHER_SCORES if score.unit == RATES.unit):
        having = [run for run in runs if score in run.further_scores]
        for run in having:
            series.append((score.final(run.result.scores[score.name]), *_beside(run, score, alone)))
        if having and isinstance(score.gathering, BySetup):
            caption += f" The {score.in_a_sentence} has one value for each UE of each set-up."
    chart = Chart(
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


def _label(run: Run, alone: bool) -> str:
    if alone:
        return run.style.label
    over = f", over the {' and the '.join(map(str.upper, run.broke))} limit" if run.broke else ""
    return f"{run.name}: {run.style.label}{over}"
