"""`airbed audit`."""

from pathlib import Path
from typing import Annotated

import typer


def audit(folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run made with --record.")]) -> None:
    """Check that a recorded run was distributed. Exits with 1 on a violation."""
    from airbed.audit import audit_run
    from airbed.report import write_report

    verdict = audit_run(folder)
    verdict.show()
    write_report(folder)
    raise typer.Exit(0 if verdict.passed else 1)
