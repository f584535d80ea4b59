"""Each pair of docs/performance.md, side by side in one run. `airbed bench` calls this."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
AIRBED = [sys.executable, "-P", "-m", "airbed", "run", "--seed=1"]
QUICK = "--quick" in sys.argv
LOOP_DROPS = 1 if QUICK else 4  # the loops take the same time for each drop, so a few stand for all


def timed(command):
    """Seconds from the command to its end, and its last line."""
    began = time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, text=True, timeout=3600)
    return time.perf_counter() - began, done.stdout.splitlines()[-1]


def baseline(script, *arguments):
    return timed([sys.executable, HERE / script, *map(str, arguments)])


def airbed(*arguments):
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = timed([*AIRBED, f"--out={out}", *arguments])
        return seconds, json.loads(Path(out, "summary.json").read_text())


def one_iteration():
    ours = airbed(f"--iterations={10 if QUICK else 150}")[1]["iteration_ms"]
    return ours, float(baseline("bare_sockets.py")[1])


def batched(drops):
    return airbed(f"--drops={drops}")[0], airbed(f"--drops={drops}", "--backend=memory")[0]


def against_scripts(drops):
    seconds, summary = airbed(f"--drops={drops}", "--backend=memory")
    vectorised, rate = baseline("vectorised.py", drops)
    if abs(float(rate) / summary["sum_rate"] - 1) > 0.05:
        raise SystemExit(f"The baseline does another job: {rate} against {summary['sum_rate']} bps/Hz.")
    return seconds, vectorised, baseline("loops.py", LOOP_DROPS)[0] * drops / LOOP_DROPS


def start_up():
    with tempfile.TemporaryDirectory() as out:
        began, command = time.perf_counter(), [*AIRBED, f"--out={out}", "--iterations=1"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
            ours = next(time.perf_counter() - began for line in run.stderr if line.startswith("iteration"))
            run.communicate(timeout=600)
    began = time.perf_counter()
    for interpreter in [subprocess.Popen([sys.executable, "-c", "import numpy"]) for _ in range(41)]:
        interpreter.wait(600)
    return ours, time.perf_counter() - began


def main(repeats, share):
    def medians(measure, *arguments):
        return [
            statistics.median(one) for one in zip(*(measure(*arguments) for _ in range(repeats)), strict=True)
        ]

    def row(what, against, ours, theirs, unit):
        ratio = ours / theirs
        said = f"{ratio:.2g}× the time" if ratio >= 1 else f"{1 / ratio:.3g}× faster"
        cells = what, f"{ours:.3g} {unit}", against, f"{theirs:.3g} {unit}", said
        print("| " + " | ".join(cells) + " |", flush=True)

    print(f"Medians of {repeats}, on {os.cpu_count()} cores; the load was {os.getloadavg()[0]:.1f}.\n")
    print("| What | Airbed | Baseline | Its time | Ratio |" + "\n|" + "---|" * 5, flush=True)
    row("One iteration, 41 node processes", "bare sockets", *medians(one_iteration), "ms")
    row(f"{200 // share} drops over sockets", "`memory`", *medians(batched, 200 // share), "s")
    ours, vectorised, loops = medians(against_scripts, 300 // share)
    row(f"{300 // share} drops on `memory`", "vectorised script", ours, vectorised, "s")
    row("The same", "script with loops", ours, loops, "s")
    row("To the first iteration", "41 interpreters", *medians(start_up), "s")


if __name__ == "__main__":
    main(*((1, 25) if QUICK else (3, 1)))
