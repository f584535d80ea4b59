"""`airbed bench`."""

import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from airbed.cli.options import Force
from airlink.errors import BadInput


def bench(
    scaling: Annotated[
        bool, Option("--scaling", help="Measure growth with size, up to 1,000 processes.")
    ] = False,
    quick: Annotated[bool, Option("--quick", help="A short pass, which shows only that it works.")] = False,
    force: Force = False,
) -> None:
    """Measure Airbed against its baselines, side by side. Run it on an idle machine."""
    name = Path("benchmarks", "scaling.py" if scaling else "speed.py")
    for checkout in (Path(__file__).parents[2], Path.cwd()):
        if (checkout / name).is_file() and (checkout / "airbed").is_dir():
            flags = ["--quick"] * quick + ["--force"] * force
            raise typer.Exit(subprocess.call([sys.executable, checkout / name, *flags]))
    raise BadInput(
        "The baselines are in benchmarks/, which is not installed. Run this in a checkout of Airbed."
    )
