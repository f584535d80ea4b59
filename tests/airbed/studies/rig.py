"""A tiny sweep from this process, and its tables."""

import csv
from pathlib import Path

from typer.testing import CliRunner

from airbed.cli import app

TINY = ["--bs", "4", "--ues", "3", "--iterations", "3"]


def sweep(*arguments, base=(*TINY, "--seed", "7"), out="out"):
    return plain_sweep("--drops", "3", "--workers", "1", *base, *arguments, out=out)


def plain_sweep(*arguments, out="out"):
    command = ["sweep", *(["--out", out] if out else []), *arguments]
    done = CliRunner().invoke(app, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def read(path="out/sweep.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def sum_rates(path="out/sweep.csv"):
    return [float(row["sum_rate"]) for row in read(path)]
