"""`airbed report` and `airbed export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from airbed.cli.options import Force
from airbed.display import console
from airlink.errors import BadInput


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="One run folder, or several to compare.")],
    out: Annotated[
        Path | None,
        Option("--out", metavar="FILE", help="Default: RUN/report.html, or comparison.html for several."),
    ] = None,
    force: Force = False,
) -> None:
    """Write a run's report again, or one page that compares several runs."""
    from airbed.report import write_page, write_report

    if out and (out.suffix.lower() not in (".html", ".htm") or out.is_dir()):
        raise BadInput(f"--out {out} should name a file that ends in .html.")
    if out or len(runs) > 1:
        console.show(str(write_page(runs, out or Path("comparison.html"), force)))
    else:
        console.show(str(write_report(runs[0])))


def export(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    file: Annotated[Path, Argument(metavar="FILE", help="Ends in .mat or .csv.")],
    force: Force = False,
) -> None:
    """Write a run's results for MATLAB, or its rates as CSV."""
    from airbed.results.result import Result, load, summary_of

    write = {".mat": Result.to_mat, ".csv": Result.to_csv}.get(file.suffix.lower())
    if write is None or file.is_dir():
        raise BadInput(f"Cannot export to {file}. Name a file that ends in .mat or .csv.")
    result = load(run)
    if result.status == "failed":
        console.say(f"Warning: only {len(result.drop)} of {summary_of(result).drops} drops have finished.")
    console.show(str(write(result, file, force=force)))
