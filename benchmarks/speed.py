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

from airbed.cli import as_a_command
from airlink.host.outputs import drop_what_cannot_be_printed
from airlink.host.scratch import check_scratch
from airlink.host.system import ONE_THREAD

HERE = Path(__file__).parent
AIRBED = [sys.executable, "-P", "-m", "airbed"]
QUICK = "--quick" in sys.argv
LOOP_DROPS = 1 if QUICK else 4  # the loops take the same time for each drop, so a few stand for all
BS, UES = (8, 4) if QUICK else (800, 200)
NODE_BYTES = 10e6
ONE_DROP = 150, 250  # bps/Hz: where `ota` ends on the paper's set-up


def timed(command, **options):
    """Seconds from the command to its end, and its last line."""
    began = time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, text=True, timeout=3600, **options)
    return time.perf_counter() - began, done.stdout.splitlines()[-1]


def baseline(script, *arguments, **options):
    return timed([sys.executable, HERE / script, *map(str, arguments)], **options)


def airbed(*arguments, command=AIRBED):
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = timed([*command, "run", "--seed=1", f"--out={out}", *arguments])
        return seconds, json.loads(Path(out, "summary.json").read_text())


def iteration_ms(command=AIRBED):
    return airbed(f"--iterations={10 if QUICK else 150}", command=command)[1]["iteration_ms"]


def lean_ms():
    ms, rate = map(float, baseline("lean.py", env=os.environ | ONE_THREAD)[1].split())
    if not ONE_DROP[0] < rate < ONE_DROP[1]:
        raise SystemExit(f"The lean baseline does another job: it ends at {rate} bps/Hz.")
    return ms


def one_iteration():
    return iteration_ms(), lean_ms(), float(baseline("bare_sockets.py")[1])


def batched(drops):
    return airbed(f"--drops={drops}")[0], airbed(f"--drops={drops}", "--backend=memory")[0]


def against_scripts(drops):
    seconds, summary = airbed(f"--drops={drops}", "--backend=memory")
    vectorised, rate = baseline("vectorised.py", drops)
    if abs(float(rate) / summary["sum_rate"] - 1) > 0.05:
        raise SystemExit(f"The baseline does another job: {rate} against {summary['sum_rate']} bps/Hz.")
    return seconds, vectorised, baseline("loops.py", LOOP_DROPS)[0] * drops / LOOP_DROPS


def large_network():
    """Seconds for the command, on processes and then on `memory`, and the same for one iteration in ms."""
    sizes = f"--bs={BS}", f"--ues={UES}", "--iterations=5"
    ours, summary = airbed(*sizes)
    theirs, in_memory = airbed(*sizes, "--backend=memory")
    return ours, theirs, summary["iteration_ms"], in_memory["iteration_ms"]


def reused_pilots(bs, ues):
    """One line on a network too large for orthogonal pilots."""
    sizes = f"--bs={bs}", f"--ues={ues}", "--set=network.ue_antennas=1", "--iterations=5"
    pilots = "--set=training.pilots=reuse", "--set=training.pilot_length=20", "--scheme=ota-residual"
    with tempfile.TemporaryDirectory() as out:
        command = [*AIRBED, "run", "--seed=1", f"--out={out}", *sizes, *pilots]
        began = time.perf_counter()
        free = psutil.virtual_memory().available
        least = free
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:  # the whole machine's memory, so that the kernel's share counts too
                least = min(least, psutil.virtual_memory().available)
                with suppress(subprocess.TimeoutExpired):
                    run.wait(0.5)
        seconds = time.perf_counter() - began
        summary = json.loads(Path(out, "summary.json").read_text())
    gb = (free - least) / 1e9
    figures = f"{summary['iteration_ms']:.0f} ms an iteration, {seconds:.0f} s in all"
    return f"{bs + ues:,} nodes on 20 reused pilots: {summary['status']}, {figures}, {gb:.1f} GB"


def has_room(nodes):
    return psutil.virtual_memory().available > nodes * NODE_BYTES


def start_up():
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        command = [*AIRBED, "run", f"--out={out}", "--iterations=1"]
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
        cells = what, f"{ours:.4g} {unit}", against, f"{theirs:.4g} {unit}", said
        print("| " + " | ".join(cells) + " |", flush=True)

    print(f"Medians of {repeats}, on {os.cpu_count()} cores; the load was {os.getloadavg()[0]:.1f}.\n")
    print("| What | Airbed | Baseline | Its time | Ratio |" + "\n|" + "---|" * 5, flush=True)
    ours, lean, bare = medians(one_iteration)
    row("One iteration, 41 node processes", "lean script", ours, lean, "ms")
    row("The same", "bare sockets", ours, bare, "ms")
    row(f"{200 // share} drops over sockets", "`memory`", *medians(batched, 200 // share), "s")
    ours, vectorised, loops = medians(against_scripts, 300 // share)
    row(f"{300 // share} drops on `memory`", "vectorised script", ours, vectorised, "s")
    row("The same", "script with loops", ours, loops, "s")
    row("To the first iteration", "41 interpreters", *medians(start_up), "s")
    if has_room(BS + UES):
        times = medians(large_network)
        row(f"One iteration, {BS + UES:,} node processes", "`memory`", *times[2:], "ms")
        row("The whole command, with 5 iterations", "`memory`", *times[:2], "s")
    print()
    if has_room(2 * (BS + UES)):
        print(reused_pilots(2 * BS, 2 * UES))
    else:
        print(
            f"Large networks are left out. They need {NODE_BYTES / 1e6:.0f} MB of free memory for each node."
        )


if __name__ == "__main__":
    drop_what_cannot_be_printed()
    with as_a_command():
        check_scratch(size=32 << 20)  # for its runs
        main(*((1, 25) if QUICK else (3, 1)))
