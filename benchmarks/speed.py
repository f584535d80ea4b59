"""Each pair of docs/performance.md, side by side in one run. `airbed bench` calls this."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import release

HERE = Path(__file__).parent
AIRBED = [sys.executable, "-P", "-m", "airbed"]
QUICK = "--quick" in sys.argv
LOOP_DROPS = 1 if QUICK else 4  # the loops take the same time for each drop, so a few stand for all
BS, UES = (8, 4) if QUICK else (800, 200)
NODE_BYTES = 10e6


def timed(command):
    """Seconds from the command to its end, and its last line."""
    began = time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, text=True, timeout=3600)
    return time.perf_counter() - began, done.stdout.splitlines()[-1]


def baseline(script, *arguments):
    return timed([sys.executable, HERE / script, *map(str, arguments)])


def airbed(*arguments, command=AIRBED):
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = timed([*command, "run", "--seed=1", f"--out={out}", *arguments])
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


def against_release(released, *arguments):
    """Seconds for the whole command, ours and then the release's, and the same for one iteration in ms."""
    (ours, summary), (theirs, earlier) = airbed(*arguments), airbed(*arguments, command=released)
    if abs(summary["sum_rate"] / earlier["sum_rate"] - 1) > 1e-7:
        raise SystemExit(f"The release does another job: {earlier['sum_rate']} for {summary['sum_rate']}.")
    return ours, theirs, summary["iteration_ms"], earlier["iteration_ms"]


def reused_pilots(bs, ues):
    """One line on a network that the release could not run."""
    sizes = f"--bs={bs}", f"--ues={ues}", "--set=network.ue_antennas=1", "--iterations=5"
    pilots = "--set=training.pilots=reuse", "--set=training.pilot_length=20", "--scheme=ota-residual"
    with tempfile.TemporaryDirectory() as out:
        command = [*AIRBED, "run", "--seed=1", f"--out={out}", *sizes, *pilots]
        began, free = time.perf_counter(), psutil.virtual_memory().available
        least = free
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:  # the whole machine's memory, so that the kernel's share counts too
                least = min(least, psutil.virtual_memory().available)
                with suppress(subprocess.TimeoutExpired):
                    run.wait(0.5)
        seconds, summary = time.perf_counter() - began, json.loads(Path(out, "summary.json").read_text())
    gb = (free - least) / 1e9
    figures = f"{summary['iteration_ms']:.0f} ms an iteration, {seconds:.0f} s in all"
    return f"{bs + ues:,} nodes on 20 reused pilots: {summary['status']}, {figures}, {gb:.1f} GB"


def has_room(nodes):
    return psutil.virtual_memory().available > nodes * NODE_BYTES


def start_up():
    with tempfile.TemporaryDirectory() as out:
        began, command = time.perf_counter(), [*AIRBED, "run", f"--out={out}", "--iterations=1"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
            ours = next(time.perf_counter() - began for line in run.stderr if line.startswith("iteration"))
            run.communicate(timeout=600)
    began = time.perf_counter()
    for interpreter in [subprocess.Popen([sys.executable, "-c", "import numpy"]) for _ in range(41)]:
        interpreter.wait(600)
    return ours, time.perf_counter() - began


def main(released, repeats, share):
    def medians(measure, *arguments):
        return [
            statistics.median(one) for one in zip(*(measure(*arguments) for _ in range(repeats)), strict=True)
        ]

    def row(what, against, ours, theirs, unit):
        ratio = ours / theirs
        said = f"{ratio:.2g}× the time" if ratio >= 1 else f"{1 / ratio:.3g}× faster"
        cells = what, f"{ours:.4g} {unit}", against, f"{theirs:.4g} {unit}", said
        print("| " + " | ".join(cells) + " |", flush=True)

    print(f"Medians of {repeats}, on {os.cpu_count()} cores; the load was {os.getloadavg()[0]:.1f}.\n")
    print("| What | Airbed | Baseline | Its time | Ratio |" + "\n|" + "---|" * 5, flush=True)
    row("One iteration, 41 node processes", "bare sockets", *medians(one_iteration), "ms")
    row(f"{200 // share} drops over sockets", "`memory`", *medians(batched, 200 // share), "s")
    ours, vectorised, loops = medians(against_scripts, 300 // share)
    row(f"{300 // share} drops on `memory`", "vectorised script", ours, vectorised, "s")
    row("The same", "script with loops", ours, loops, "s")
    row("To the first iteration", "41 interpreters", *medians(start_up), "s")
    if released:
        times = medians(against_release, released, f"--iterations={150 // share}")
        row("One iteration, 41 node processes", "release 0.1.0", *times[2:], "ms")
        times = medians(against_release, released, f"--drops={300 // share}", "--backend=memory")
        row(f"{300 // share} drops on `memory`", "release 0.1.0", *times[:2], "s")
    if released and has_room(BS + UES):
        times = medians(against_release, released, f"--bs={BS}", f"--ues={UES}", "--iterations=5")
        row(f"One iteration, {BS + UES:,} node processes", "release 0.1.0", *times[2:], "ms")
        row("The whole command, with 5 iterations", "release 0.1.0", *times[:2], "s")
    print()
    if not released:
        print(f"Release 0.1.0 is left out, as this checkout's history lacks the commit {release.COMMIT}.")
    if has_room(2 * (BS + UES)):
        print(reused_pilots(2 * BS, 2 * UES))
    else:
        print(
            f"Large networks are left out. They need {NODE_BYTES / 1e6:.0f} MB of free memory for each node."
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(release.unpack(folder), *((1, 25) if QUICK else (3, 1)))
