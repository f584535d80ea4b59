"""The time of an audit against that of its run: 10 drops of the paper's set-up, on processes."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

AIRBED = [sys.executable, "-P", "-m", "airbed"]
SCHEMES = {"ota": "ota", "a user's scheme": Path(__file__).parents[1] / "examples/ota_momentum.py"}
FAIR_SETTINGS = (
    "--record",
    "--set=training.power_limit=enforce",
    "--set=training.power_scaling=strict",
    "--set=training.beta_step_db=1",
)
REPEATS = 3


def timed(*arguments):
    began = time.perf_counter()
    subprocess.run([*AIRBED, *map(str, arguments)], check=True, capture_output=True, timeout=600)
    return time.perf_counter() - began


def run_and_audit(scheme):
    """These settings, with a seed that Airbed draws, are those of --fair without its audit."""
    with tempfile.TemporaryDirectory() as folder:
        run = timed("run", "--drops=10", "--scheme", scheme, *FAIR_SETTINGS, "--out", folder)
        return run, timed("audit", "--strict", folder)


def main():
    for name, scheme in SCHEMES.items():
        run, audit = map(
            statistics.median, zip(*(run_and_audit(scheme) for _ in range(REPEATS)), strict=True)
        )
        print(f"{name:16} run {run:5.1f} s, audit {audit:5.1f} s: {audit / run:.1f}× the time")


if __name__ == "__main__":
    main()
