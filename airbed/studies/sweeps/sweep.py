"""`airbed sweep`: run a grid, and write its tables and plots."""

import secrets
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from airbed.config.bill import inequality
from airbed.config.scores import ReadScores
from airbed.display import console
from airbed.results.intervals import repeats_its_draws
from airbed.studies.plots import render
from airbed.studies.sweeps import charts, runner, scaling, terminal
from airbed.studies.sweeps.grid import Combination, default_folder
from airbed.studies.sweeps.measured import Measured, by_rates
from airbed.studies.sweeps.points import Point, StudyFolder, kept_seed
from airbed.studies.sweeps.score_log import ScoreLog
from airbed.studies.sweeps.timings import open_timings
from airbed.studies.tables import to_csv
from airlink.errors import RunFailed
from airlink.names import listing

OUTPUTS = ("sweep.csv", "curves.csv", "sweep.png", "sweep.pdf", "network_time.png", "network_time.pdf")
TIMING_OUTPUTS = ("timing.png", "timing.pdf")
_ONE_PATTERN = "With independent=false, an interval is for the one pattern of losses that all drops have."


def run_sweep(
    combinations: Sequence[Combination], out: Path | None, force: bool = False, repeats: int | None = None
) -> None:
    out = out or default_folder(combinations)
    seeds = combinations[0].scenario.run.seed, kept_seed(out, force), secrets.randbits(128)
    seed = next(seed for seed in seeds if seed is not None)
    for run in (combination.scenario.run for combination in combinations):
        run.seed = seed if run.seed is None else run.seed
    scores: ReadScores = {}
    points = [Point.of(one.name, one.scenario, one.found, scores) for one in combinations]
    axes = list(combinations[0].values)
    scaling.refuse_idle_axes(axes, points, runner.warnings_of(points))
    repeats = scaling.repeats_of(repeats, axes, points)
    runner.check(points)
    specs = [spec for point in points if point.job.drops > 1 for spec in point.job.scenario.fault]
    groups = scaling.groups_of(combinations)
    outputs = OUTPUTS + TIMING_OUTPUTS if repeats else OUTPUTS
    log = ScoreLog()
    with StudyFolder(out, seed, outputs, force) as folder:
        timings = open_timings(out, points, groups, repeats) if repeats else []
        in_turn = [timings[n] for group in groups for n in group if repeats]
        results = runner.measure(points, folder, in_turn, log)
        measured = [Measured(*parts) for parts in zip_longest(combinations, points, results, timings)]
        if axis := scaling.axis_of(axes):
            for group in groups:
                for place in group:
                    measured[place].compare(measured[group[0]], axis)
        caveat = inequality([one.bill for one in measured])
        if any(map(repeats_its_draws, specs)):
            caveat = f"{_ONE_PATTERN} {caveat}".rstrip()
        _write(folder, measured, caveat)
    terminal.show_rates(by_rates(measured))
    if caveat:
        console.show(caveat)
    if repeats:
        console.show("")
        terminal.show_times(measured)
    console.show(f"\nWrote {', '.join(outputs)} in {out}")
    if gaps := [f"({point.name})" for point in points if point.key in log.failed]:
        raise RunFailed(
            f"A score has failed, as said above. It is missing at {len(gaps)} of {len(points)} points: "
            f"{listing(gaps, 3)}. The tables have all else. The next sweep runs those points again."
        )


def _write(folder: StudyFolder, measured: Sequence[Measured], caveat: str) -> None:
    folder.write("sweep.csv", to_csv([one.row() for one in measured]))
    folder.write("curves.csv", to_csv([row for one in measured for row in one.curve_rows()]))
    rated = by_rates(measured)
    drawn = {"sweep": charts.rates_chart(rated, caveat)}
    drawn["network_time"] = charts.network_time_chart(rated, caveat)
    if measured[0].timed:
        drawn["timing"] = charts.timing_chart(measured)
    else:
        for name in TIMING_OUTPUTS:
            folder.discard(name)
    for name, chart in drawn.items():
        for file_type in ("png", "pdf"):
            folder.write(f"{name}.{file_type}", render(chart, file_type))
