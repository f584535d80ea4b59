"""Time, bytes and memory against the size of the network and of the study: `airbed bench --scaling`.

It fits the model of docs/scaling.md on the smaller networks, checks it on all, and writes scaling.png.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.optimize import nnls

from airbed.cli import as_a_command
from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.events import PhaseClosed
from airlink.host.files import atomic, refuse_to_overwrite
from airlink.host.outputs import drop_what_cannot_be_printed
from airlink.host.scratch import check_scratch
from orchestrator.conductor import Conductor
from orchestrator.launchers.processes import Processes

PLOT = Path("scaling.png")
MARK = "airbed bench --scaling"
M = 4
N = 2
ITERATIONS = 10
FITTED = [
    (4, 4, 1),
    (25, 16, 1),
    (25, 16, 20),
    (40, 10, 1),
    (100, 4, 1),
    (100, 50, 1),
    (16, 100, 1),
    (100, 100, 2),
]
HELD_OUT = [(200, 50, 1), (400, 100, 1), (800, 200, 1)]
PLOTTED = [(4, 4, 1), (25, 16, 1), (100, 50, 1), *HELD_OUT]
FORECAST = [(8000, 2000, 1)]
QUICK = "--quick" in sys.argv


def terms(B, K, drops):
    """Per iteration: one, the air's messages, the bytes in them, and its complex multiplications."""
    tau = K * N
    entries = B * M * (3 * tau + K) + K * N * (3 * tau + 1)
    return np.array([1, 2 * B + 4 * K, 16 * drops * entries, drops * B * M * K * (3 * N * tau + K)], float)


def product_ms():
    """The time of one complex multiplication in a large product. In a fit, the bytes would hide it."""
    H = np.ones((1600, 200), complex)
    X = np.ones((200, 200), complex)
    return min(timeit.repeat(lambda: H @ X, number=5, repeat=5)) * 1000 / (5 * H.size * X.shape[1])


def fit(measured):
    """The milliseconds that each of the terms costs, by least squares on relative errors."""
    sizes = [size for size in measured if size in FITTED]
    product = product_ms()
    relative = np.array([terms(*size) / measured[size]["air_ms"] for size in sizes])
    scale = relative[:, :-1].max(axis=0)
    return np.append(nnls(relative[:, :-1] / scale, 1 - product * relative[:, -1])[0] / scale, product)


def air_bytes(B, K, drops):
    """H and its transpose, and a few stacks of blocks under way."""
    return 16 * drops * (2 * B * M * K * N + 6 * (B * M + K * N) * K * N)


def measure(B, K, drops):
    sizes = {"network.bs": B, "network.ues": K, "run.drops": drops, "run.batch": drops}
    iterations = ITERATIONS if QUICK else max(2 * ITERATIONS, 4000 // (B + K))  # the CPU's clock is coarse
    plan = job_for(load_scenario(None, {**sizes, "training.iterations": iterations, "run.seed": 1})).plan
    with tempfile.TemporaryDirectory() as logs, Processes(plan, Path(logs)) as launcher:
        air = psutil.Process(launcher.pids["air"])
        spent = []

        def observe(event):
            if isinstance(event, PhaseClosed) and event.phase == "ul2":
                spent.append(1000 * sum(air.cpu_times()[:2]))

        conductor = Conductor(plan, launcher, observe)
        conductor.start(None)
        idle = air.memory_info().rss
        part = conductor.run(range(drops))
        nodes = [psutil.Process(launcher.pids[name]).memory_full_info() for name in ("bs-0", "ue-0")]
        return {
            "ms": statistics.median(part.iteration_ms),
            "air_ms": max(np.diff(spent[2:]).mean(), 0.1),
            "air_mb": (air.memory_info().rss - idle) / 1e6,
            "node_mb": max(node.rss for node in nodes) / 1e6,
            "own_mb": max(node.uss for node in nodes) / 1e6,
        }


def whole_run(backend, drops):
    """Seconds, and the peak of the memory that all of a run's processes take together."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "airbed", "run", f"--backend={backend}", f"--drops={drops}"]
        command += [f"--iterations={ITERATIONS}", "--batch=50", f"--out={out}"]
        began = time.perf_counter()
        peak = 0
        with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, sum(one.memory_full_info().pss for one in (run, *run.children(True))))
                time.sleep(0.5)
        assert run.returncode == 0
        return time.perf_counter() - began, peak / 1e6


def plot(measured, costs):
    single = [size for size in PLOTTED if size in measured]
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot()
    nodes = [B + K for B, K, _ in single]
    axes.loglog(
        nodes, [measured[size]["ms"] for size in single], "o-", color="#0072B2", label="Whole iteration"
    )
    axes.loglog(
        nodes, [measured[size]["air_ms"] for size in single], "s", color="#D55E00", label="The air's CPU time"
    )
    axes.loglog(nodes, [terms(*size) @ costs for size in single], "--", color="#D55E00", label="Its model")
    axes.set(xlabel="Node processes (B + K), with τ = 2K", ylabel="Time per iteration (ms)")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    with atomic(PLOT) as file:
        figure.savefig(file, format="png", dpi=110, metadata={"Creator": MARK})


def is_plot(path):
    """Releases up to 0.3.0 put no mark in it, so theirs is known by its size and its two colours."""
    image = path.read_bytes()
    if f"Creator\0{MARK}".encode() in image:
        return True
    with suppress(OSError, SyntaxError, ValueError):  # a damaged file
        if b"Software\0Matplotlib" in image and (pixels := imread(path)[..., :3]).shape[:2] == (418, 704):
            return all(abs(pixels - to_rgb(one)).max(axis=-1).min() < 0.02 for one in ("#0072b2", "#d55e00"))
    return False


def main():
    refuse_to_overwrite(PLOT, is_plot, "this plot", "--force" in sys.argv)
    sizes = FITTED[:4] if QUICK else FITTED + HELD_OUT
    measured = {size: measure(*size) for size in sizes}
    costs = fit(measured)
    print("The air: {:.1f} ms an iteration, {:.0f} µs a message, ".format(*costs[:2] * (1, 1e3)), end="")
    print("{:.1f} ns a byte, {:.2f} ns a product\n".format(*costs[2:] * 1e6))
    print("| B | K | Drops | MB sent | Iteration ms | Air ms | Model | Air MB | Model | Node MB | Its own |")
    print("|" + "---|" * 11)
    for size in sizes + FORECAST:
        got = {name: f"{value:,.0f}" for name, value in measured.get(size, {}).items()}
        cells = [*map(str, size), f"{terms(*size)[2] / 1e6:,.2f}", got.get("ms", ""), got.get("air_ms", "")]
        cells += [f"{terms(*size) @ costs:,.0f}", got.get("air_mb", ""), f"{air_bytes(*size) / 1e6:,.0f}"]
        print("| " + " | ".join([*cells, got.get("node_mb", ""), got.get("own_mb", "")]) + " |")
    plot(measured, costs)
    print("\n| Back end | Drops | Seconds | Peak MB |\n|---|---|---|---|")
    for backend in ("memory",) if QUICK else ("processes", "memory"):
        for drops in (100,) if QUICK else (200, 2000):
            print(
                "| {} | {} | {:.1f} | {:.0f} |".format(backend, drops, *whole_run(backend, drops)), flush=True
            )


if __name__ == "__main__":
    drop_what_cannot_be_printed()
    with as_a_command():
        check_scratch(size=32 << 20)  # for its runs
        main()
