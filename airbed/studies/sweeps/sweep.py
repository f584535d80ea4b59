"""`airbed sweep`: run a grid, and write its tables and its plots."""

import math
import secrets
from collections.abc import Sequence
from pathlib import Path

from airbed.config.bill import inequality
from airbed.display import console, palette
from airbed.results.intervals import repeats_its_draws
from airbed.results.metrics import METRICS, SUM_RATE, Metric
from airbed.studies.plots import render
from airbed.studies.sweeps import runner
from airbed.studies.sweeps.charts import rates_chart, timing_chart
from airbed.studies.sweeps.folder import StudyFolder, kept_seed
from airbed.studies.sweeps.grid import Combination, default_folder
from airbed.studies.sweeps.measured import Measured
from airbed.studies.sweeps.points import Point
from airbed.studies.tables import text_of, to_csv

OUTPUTS = ("sweep.csv", "curves.csv", "sweep.png", "sweep.pdf")
TIMING_OUTPUTS = ("timing.png", "timing.pdf")
_ONE_PATTERN = "The intervals leave out the randomness of the faults, which is the same in every drop."


def run_sweep(combinations: Sequence[Combination], out: Path | None, force: bool = False) -> None:
    out = out or default_folder(combinations)
    seed = next(
        s
        for s in (combinations[0].scenario.run.seed, kept_seed(out, force), secrets.randbits(128))
        if s is not None
    )
    for run in (combination.scenario.run for combination in combinations):
        run.seed = seed if run.seed is None else run.seed
    points = [Point.of(one.name, one.scenario, one.found) for one in combinations]
    runner.check(points)
    caveat = _warn_of_repeated_draws(points)
    timed = points[0].job.backend.own_processes
    outputs = OUTPUTS + TIMING_OUTPUTS if timed else OUTPUTS
    with StudyFolder(out, seed, outputs, force) as folder:
        results = runner.measure(points, folder, timed=timed)
        measured = [
            Measured(combination, point, result, folder.load_timing(point) if timed else None)
            for combination, point, result in zip(combinations, points, results, strict=True)
        ]
        caveat = " ".join(filter(None, (caveat, inequality([one.bill for one in measured]))))
        _write(folder, measured, caveat, timed)
    _show(measured, caveat)
    console.show(f"\nWrote {', '.join(outputs)} in {out}")


def _warn_of_repeated_draws(points: Sequence[Point]) -> str:
    """Returns the sentence that must go with the intervals, if any must."""
    specs = [spec for point in points if point.job.drops > 1 for spec in point.job.scenario.fault]
    repeated = list(dict.fromkeys(filter(repeats_its_draws, specs)))
    for spec in repeated:
        console.say(
            f"Warning: the fault {spec} draws the same losses and delays in every drop, so the confidence "
            "interval leaves its randomness out. Give it independent=true."
        )
    return _ONE_PATTERN if repeated else ""


def _write(folder: StudyFolder, measured: Sequence[Measured], caveat: str, timed: bool) -> None:
    folder.write("sweep.csv", to_csv([one.row() for one in measured]))
    folder.write("curves.csv", to_csv([row for one in measured for row in one.curve_rows()]))
    charts = {"sweep": rates_chart(measured, caveat)}
    if timed:
        charts["timing"] = timing_chart(measured)
    else:
        for name in TIMING_OUTPUTS:
            folder.discard(name)
    for name, chart in charts.items():
        for file_type in ("png", "pdf"):
            folder.write(f"{name}.{file_type}", render(chart, file_type))


def _show(measured: Sequence[Measured], caveat: str) -> None:
    lines = [_line(one) for one in measured]
    head = [name for name in lines[0] if any(line[name] for line in lines)]
    console.table([head, *([line[name] for name in head] for line in lines)])
    if caveat:
        console.show(caveat)


def _line(one: Measured) -> dict[str, str]:
    """A column that is empty in every line is left out."""
    timing = one.timing
    compared = [metric for metric in METRICS if metric.compared]
    return {
        **{name: text_of(value) or '""' for name, value in one.combination.values.items()},
        "Scheme": palette.style(one.shown_as).label,
        **{_heading(metric): _cell(one, metric) for metric in compared if not metric.role},
        **one.bill.entries,
        **{f"{metric.role.upper()} over limit": _cell(one, metric) for metric in compared if metric.role},
        "Per iteration": f"{timing.iteration_ms:.1f} ms" if timing else "",
        "To start": f"{timing.start_s:.1f} s" if timing else "",
        "Status": one.status,
    }


def _heading(metric: Metric) -> str:
    """The sum rate's heading gives the unit for the other rates."""
    said = metric is not SUM_RATE and metric.unit in (SUM_RATE.unit, "")
    return metric.label if said else f"{metric.label} ({metric.unit})"


def _cell(one: Measured, metric: Metric) -> str:
    if (value := one.metrics.get(metric.name)) is None:
        return ""
    if metric.role:
        text = "<1%" if 0 < value < 0.01 else f"{value:.0%}"
        return f"{text}, scaled down" if value and not one.broke else text
    half = one.totals[metric.score].high - value if metric.score else math.nan
    return f"{value:{metric.digits}}" + ("" if math.isnan(half) else f" ± {half:{metric.digits}}")
