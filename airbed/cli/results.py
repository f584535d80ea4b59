"""The commands that read a run folder: `airbed audit`, `report`, `plot` and `export`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from airbed.cli.options import Force
from airbed.display import console
from airlink.errors import BadInput, RunFailed
from airlink.host.files import atomic, refuse_to_overwrite


def audit(
    folder: Annotated[Path, Argument(metavar="RUN", help="A run made with --record.")],
    strict: Annotated[bool, Option("--strict", help="Exit with 1 unless passed, blind and fair.")] = False,
) -> None:
    """Judge a recorded run: passed, blind and fair. Exits with 1 unless it has passed."""
    from airbed.audit import audit_run
    from airbed.report import write_report_or_warn

    unsaved: list[RunFailed] = []
    verdict = audit_run(folder, unsaved.append)
    verdict.show()
    if unsaved and os.access(folder, os.W_OK):  # a read-only folder is audited for the verdict alone
        raise unsaved[0]
    write_report_or_warn(folder)
    raise Exit(0 if verdict.passed and (not strict or (verdict.blind and verdict.fair)) else 1)


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="One run folder, or several to compare.")],
    out: Annotated[
        Path | None,
        Option("--out", metavar="FILE", help="Default: RUN/report.html, or comparison.html for several."),
    ] = None,
    force: Force = False,
) -> None:
    """Write a run's report again, or one page that compares several runs."""
    from airbed.report import write_page

    if out and (out.suffix.lower() not in (".html", ".htm") or out.is_dir()):
        raise BadInput(f"--out {out} should name a file that ends in .html.")
    default = Path("comparison.html") if runs[1:] else runs[0] / "report.html"
    console.show(str(write_page(runs, out or default, force)))


def plot(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Run folders. Each gets a curve.")],
    score: Annotated[
        str | None,
        Option(metavar="NAME", help="An array of scores, such as uplink_rates. Default: the lead."),
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .pdf, .png or .svg.")] = Path("cdf.pdf"),
    label: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="For the legend. Give one for each run, in their order."),
    ] = None,
    force: Force = False,
) -> None:
    """Draw the distribution (CDF) over UEs of each one's mean score in its set-up, for a paper."""
    import numpy as np

    from airbed.display import cdf, figures
    from airbed.results.distributions import distributions

    file_type = out.suffix[1:].lower()
    if file_type not in figures.UNDATED:
        raise BadInput(f"--out {out} should name a file that ends in .pdf, .png or .svg.")
    out = out.expanduser()
    refuse_to_overwrite(out, figures.is_for_print, "a plot of distributions", force)
    chart = distributions(runs, score, label or None)
    image = figures.for_print(lambda: cdf.draw(chart, for_a_file=True), file_type)
    with atomic(out) as file:
        file.write(image)
    if missing := figures.missing_letters(chart.x_label + "".join(curve.label for curve in chart.curves)):
        console.say(
            f"Warning: the font lacks {missing}. Give a --label, or use airbed.plot with another font."
        )
    rows = [["Run", "Mean", "Median", "5th percentile", "Values"]]
    for curve in chart.curves:
        if curve.note:
            console.say(f"Warning: {curve.note}")
        statistics = curve.values.mean(), *np.percentile(curve.values, [50, 5])
        rows.append([curve.label, *(f"{one:.4g}" for one in statistics), str(len(curve.values))])
    console.show(f"{chart.x_label}, over {chart.over}")
    console.table(rows)
    console.show(str(out))


def export(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    file: Annotated[Path, Argument(metavar="FILE", help="Ends in .mat, .csv or .json.")],
    force: Force = False,
) -> None:
    """Write a run's results for MATLAB, its scores as CSV, or its times as a trace for Perfetto."""
    from airbed.results.result import Result, load

    writers = {".mat": Result.to_mat, ".csv": Result.to_csv, ".json": Result.to_trace}
    write = writers.get(file.suffix.lower())
    if write is None or file.is_dir():
        raise BadInput(f"Cannot export to {file}. Name a file that ends in .mat, .csv or .json.")
    result = load(run)
    if result.status == "failed":
        console.say(f"Warning: only {len(result.drop)} of {result.summary['drops']} drops have finished.")
    console.show(str(write(result, file, force=force)))
