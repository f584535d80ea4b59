"""`airbed audit`."""

from pathlib import Path
from typing import Annotated

import typer

from airbed.display import console
from airlink.errors import AirbedError


def audit(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run made with --record.")],
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 unless passed, blind and fair.")
    ] = False,
) -> None:
    """Judge a recorded run: passed, blind and fair. Exits with 1 unless it has passed."""
    from airbed.audit import audit_run
    from airbed.report import write_report

    verdict = audit_run(folder)
    verdict.show()
    try:
        write_report(folder)
    except (AirbedError, LookupError, TypeError, ValueError) as error:  # a read-only or an edited folder
        console.say(f"Warning: report.html was not written: {error}")
    raise typer.Exit(0 if verdict.passed and (not strict or (verdict.blind and verdict.fair)) else 1)
