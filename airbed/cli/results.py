"""The commands that read a run folder: `airbed audit`, `airbed report` and `airbed export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from airbed.cli.options import Force
from airbed.display import console
from airlink.errors import BadInput


def audit(
    folder: Annotated[Path, Argument(metavar="RUN", help="A run made with --record.")],
    strict: Annotated[bool, Option("--strict", help="Exit with 1 unless passed, blind and fair.")] = False,
) -> None:
    """Judge a recorded run: passed, blind and fair. Exits with 1 unless it has passed."""
    from airbed.audit import audit_run
    from airbed.report import write_report_or_warn

    verdict = audit_run(folder)
    verdict.show()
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


def export(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    file: Annotated[Path, Argument(metavar="FILE", help="Ends in .mat, .csv or .json.")],
    force: Force = False,
) -> None:
    """Write a run's results for MATLAB, its rates as CSV, or its times as a trace for Perfetto."""
    from airbed.results.result import Result, load

    writers = {".mat": Result.to_mat, ".csv": Result.to_csv, ".json": Result.to_trace}
    write = writers.get(file.suffix.lower())
    if write is None or file.is_dir():
        raise BadInput(f"Cannot export to {file}. Name a file that ends in .mat, .csv or .json.")
    result = load(run)
    if result.status == "failed":
        console.say(f"Warning: only {len(result.drop)} of {result.summary['drops']} drops have finished.")
    console.show(str(write(result, file, force=force)))
