"""`airbed sweep`: run a grid, and write its tables and its plots."""

import math
import secrets
from collections.abc import Sequence
from pathlib import Path

from airbed.display import console, palette
from airbed.results.bill import inequality
from airbed.results.intervals import Estimate, repeats_its_draws
from airbed.studies.plots import render
from airbed.studies.sweeps import runner
from airbed.studies.sweeps.charts import rates_chart, timing_chart
from airbed.studies.sweeps.folder import StudyFolder, kept_seed
from airbed.studies.sweeps.grid import Combination, default_folder
from airbed.studies.sweeps.measured import Measured
from airbed.studies.sweeps.points import Point
from airbed.studies.tables import text_of, to_csv
from airlink.names import BS, UE
from airlink.scores import RATES, SCORES, Score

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
    points = [Point.of(combination.name, combination.scenario) for combination in combinations]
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
    totals = one.totals
    return {
        **{name: text_of(value) or '""' for name, value in one.combination.values.items()},
        "Scheme": palette.style(one.shown_as).label,
        **{_heading(score): _with_interval(score, totals.get(score)) for score in SCORES},
        **one.bill.entries,
        **{f"{role.upper()} over limit": _over_limit(one, role) for role in (UE, BS)},
        "Per iteration": f"{timing.iteration_ms:.1f} ms" if timing else "",
        "To start": f"{timing.start_s:.1f} s" if timing else "",
        "Status": "degraded" if one.result.degraded.any() else "ok",
    }


def _heading(score: Score) -> str:
    """The sum rate's heading gives the unit for the other rates."""
    said = score is not RATES and score.unit in (RATES.unit, "")
    return score.label if said else f"{score.label} ({score.unit})"


def _with_interval(score: Score, total: Estimate | None) -> str:
    if total is None:
        return ""
    half = "" if math.isnan(total.high) else f" ± {total.high - total.mean:{score.digits}}"
    return f"{total.mean:{score.digits}}{half}"


def _over_limit(one: Measured, role: str) -> str:
    share = one.result.share_over_limit(role)
    text = "<1%" if 0 < share < 0.01 else f"{share:.0%}"
    return f"{text}, scaled down" if share and not one.broke else text
