"""What the studies in this folder share: running `airbed`, and reading and writing tables."""

import argparse
import csv
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from airbed.results.intervals import Estimate

Rows = list[dict[str, Any]]


def size_and_folder(name: str, description: str, size: str, default: int, about: str) -> tuple[int, Path]:
    """Read the option `size` and --out, for a study that writes `name`.png and .csv beside its sweeps."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(f"--{size}", type=int, default=default, help=about)
    parser.add_argument("--out", type=Path, default=Path("sweeps", name), help=f"default: sweeps/{name}")
    arguments = parser.parse_args()
    if (count := getattr(arguments, size)) < 2:
        parser.error(f"--{size} must be at least 2")
    refuse_to_overwrite(arguments.out, "sweeps", (f"{name}.png", f"{name}.csv"))
    return count, arguments.out


def airbed_command(*arguments: str) -> None:
    """Run `airbed`, and exit if it fails."""
    command = [sys.executable, "-P", "-m", "airbed", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, lambda *_: run.terminate())  # it keeps what has finished, and says so
    if run.returncode:
        sys.exit(run.returncode)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def sweep(out: Path, *options: str) -> Rows:
    """Run `airbed sweep`, and return the rows of its sweep.csv."""
    airbed_command("sweep", f"--out={out}", *options)
    return read(out / "sweep.csv")


def read(path: Path) -> Rows:
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [
        row | {name: float(row[name] or "nan") for name in ("sum_rate", "ci95_low", "ci95_high")}
        for row in rows
    ]


def write(path: Path, rows: Rows) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


def where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if wanted.items() <= row.items()]


def sum_rate(row: dict[str, Any]) -> Estimate:
    return Estimate(row["sum_rate"], row["ci95_low"], row["ci95_high"])


def refuse_to_overwrite(out: Path, own_folder: str, names: tuple[str, ...]) -> None:
    """Files of these names are the study's own only if it has run in `out` before."""
    for name in () if (out / own_folder).is_dir() else names:
        if (out / name).exists():
            print(f"Error: this would overwrite {out / name}. Choose another --out.", file=sys.stderr)
            sys.exit(2)
