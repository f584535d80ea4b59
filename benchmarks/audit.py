"""The audit's time against that of another install, on the paper's set-up with 10 drops.

Usage: audit.py OTHER, where OTHER is the `airbed` command of release 0.1.0. Each install audits a
recording of its own. It exits with 1 if this one takes more than three times as long.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
THIS = [sys.executable, "-P", "-m", "airbed"]
REPEATS = 3
MOST = 3.0


def timed(command, *arguments):
    """Seconds on the clock and on the CPU."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if command is THIS:
        environment["PYTHONPATH"] = str(ROOT)
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([*command, *map(str, arguments)], env=environment, check=True, capture_output=True)
    wall_s, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall_s, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    cases = {
        "the other install, ota": ([sys.argv[1]], "--record"),
        "this install, ota": (THIS, "--record"),
        "this install, ota, --fair": (THIS, "--fair"),
        "this install, a user's scheme, --fair": (
            THIS,
            "--fair",
            "--scheme",
            ROOT / "examples/ota_momentum.py",
        ),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch, str(number)) for number, name in enumerate(cases)}
        for name, (command, *flags) in cases.items():
            timed(command, "run", "--drops=10", *flags, "--out", folders[name])
        rounds = [
            {name: timed(cases[name][0], "audit", folders[name]) for name in cases} for _ in range(REPEATS)
        ]
    best = {name: min(times[name] for times in rounds) for name in cases}
    other = best["the other install, ota"]
    for name, (wall_s, cpu_s) in best.items():
        print(
            f"{name:40}{wall_s:6.1f} s ({wall_s / other[0]:.1f}×)",
            f"{cpu_s:7.1f} s of CPU ({cpu_s / other[1]:.1f}×)",
        )
    sys.exit(any(best[name][0] > MOST * other[0] for name in cases if "ota" in name))


if __name__ == "__main__":
    main()
