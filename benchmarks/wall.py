"""What the wall costs the paper's 41 node processes: runs with it and without, in turn."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

AIRBED = [sys.executable, "-P", "-m", "airbed"]
PAIRS = 41


def measure(wall):
    """In ms: from the command to the first iteration, from the launch until all have joined, an iteration."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        command = [*AIRBED, "run", "--seed=1", "--iterations=100", f"--set=run.wall={wall}", f"--out={out}"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
            first = next(time.perf_counter() - began for line in run.stderr if line.startswith("iteration"))
            run.communicate(timeout=600)
        events = map(json.loads, Path(out, "events.jsonl").read_text().splitlines())
        times = {event["event"]: event["t"] for event in events}
        iteration_ms = json.loads(Path(out, "summary.json").read_text())["iteration_ms"]
    return 1000 * first, 1000 * (times["ready"] - times["start"]), iteration_ms


def main():
    runs = {"true": [], "false": []}
    for pair in range(PAIRS):
        for wall in sorted(runs, reverse=pair % 2):
            runs[wall].append(measure(wall))
    for place, what in enumerate(("To the first iteration", "Starting the nodes", "One iteration")):
        walled, free = ([times[place] for times in runs[wall]] for wall in ("true", "false"))
        ratio = statistics.median(a / b for a, b in zip(walled, free, strict=True))
        times = f"{statistics.median(walled):6.1f} ms with it, {statistics.median(free):6.1f} ms without"
        print(f"{what:23} {times}: {ratio:.2f}× the time")


if __name__ == "__main__":
    main()
