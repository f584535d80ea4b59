"""How long a phase should wait when a fifth of the BSs straggle, on a still and on a moving channel.

    python examples/deadline_study.py [--drops D] [--workers W] [--quick] [--out DIR]

Waiting takes time and ages the channel, and not waiting loses BSs. So the deadlines are compared at equal
network time, on the same drops. It writes deadlines.png and deadlines.csv. Run it again to resume, or with
more drops to add them.
"""

import argparse
import math
from itertools import product
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from study_tools import Rows, refuse_to_overwrite, sum_rate, sweep, where, write

from airbed.config.timing import ITERATION_MS
from airbed.display import console, palette
from airbed.display.figures import drawing_a_file
from airbed.results.intervals import estimate
from airlink.arrays import Real

SCHEMES = ("ota", "ota-residual", "backhaul")
CHANNELS = {0: "Still", 30: "30 km/h"}
SEED = 1
SIGMA = 1.5  # of a delay's logarithm: one message in 16 takes over ten times the median
DEFAULT_DEADLINE_MS = 200.0  # no delay here is as long, so it is shown as none


class Design(NamedTuple):
    bs: int
    ues: int
    medians_ms: tuple[float, ...]  # of a straggler's delay
    multiples: tuple[float, ...]  # the deadlines, in medians
    window_ms: tuple[float, float]  # the network time over which a rate is averaged

    def deadlines_ms(self, median_ms: float) -> list[float]:
        return [*(round(multiple * median_ms, 9) for multiple in self.multiples), DEFAULT_DEADLINE_MS]


FULL = Design(25, 16, (0.001, 0.01), (0.01, 1, 10, 30, 100), (1.5, 3.0))
QUICK = Design(5, 3, (0.01,), (0.01,), (0.2, 0.4))


def likely_iterations(design: Design, median_ms: float, deadline_ms: float) -> int:
    """Enough to fill the window in 1,000 imagined drops, in whose iterations three phases wait."""
    end_ms = design.window_ms[1]
    shape = 1000, math.ceil(end_ms / ITERATION_MS) + 1, 3, design.bs // 5
    delays_ms = median_ms * np.random.default_rng(0).lognormal(0, SIGMA, shape)
    lengths_ms = ITERATION_MS + np.minimum(delays_ms.max(axis=3), deadline_ms).sum(axis=2)
    return int(np.argmax(lengths_ms.cumsum(axis=1).min(axis=0) > end_ms)) + 1


def mean_over(window_ms: tuple[float, float], sum_rates: Real, elapsed_s: Real) -> Real:
    """[drop]: the mean over that network time. An iteration's rate counts until the next one begins."""
    within_ms = np.diff(np.clip(1000 * elapsed_s, *window_ms), axis=1)
    return np.average(sum_rates[:, :-1], axis=1, weights=within_ms)


def measure(out: Path, design: Design, drops: int, iterations: int, *options: str) -> Rows:
    """A row for each scheme and channel. If a drop ends within the window, all run again for longer."""
    grid = f"--scheme={','.join(SCHEMES)}", f"--vary=channel.speed_kmh={','.join(map(str, CHANNELS))}"
    size = f"--bs={design.bs}", f"--ues={design.ues}", f"--drops={drops}", f"--iterations={iterations}"
    rows = []
    for point in sweep(out, *grid, *size, f"--seed={SEED}", *options):
        with np.load(out / point["point"]) as kept:
            sum_rates, elapsed_s = kept["sum_rates"][:drops], kept["elapsed_s"][:drops]
        if 1000 * elapsed_s[:, -1].min() < design.window_ms[1]:
            return measure(out, design, drops, math.ceil(1.25 * iterations), *options)
        by_drop = mean_over(design.window_ms, sum_rates, elapsed_s)
        rows.append(
            {
                "speed_kmh": int(point["channel.speed_kmh"]),
                "scheme": point["scheme"],
                "iteration_ms": 1000 * elapsed_s[:, -1].mean() / iterations,
                **estimate(by_drop).columns("sum_rate"),
                "by_drop": by_drop,
            }
        )
    return rows


def rank(rows: Rows) -> None:
    """Add to each row how far it is behind the best of them, from the differences drop by drop."""
    best = max(rows, key=lambda row: row["sum_rate"])
    for row in rows:
        behind = estimate(best["by_drop"] - row["by_drop"])
        row |= behind.columns("behind", "behind_")
        row["verdict"] = "best" if row is best else "worse" if behind.low > 0 else "tie"


def study(out: Path, design: Design, drops: int, *options: str) -> Rows:
    """The rows with no stragglers have a median of 0."""
    cases = [(0.0, DEFAULT_DEADLINE_MS)]
    cases += [(median, deadline) for median in design.medians_ms for deadline in design.deadlines_ms(median)]
    rows = []
    for median_ms, deadline_ms in cases:
        fault = f"--fault=delay:bs-20%@*,ms={median_ms},dist=lognormal,sigma={SIGMA}"
        stragglers = (fault, f"--set=run.deadline_ms={deadline_ms}") if median_ms else ()
        iterations = likely_iterations(design, median_ms, deadline_ms)
        measured = measure(out, design, drops, iterations, *stragglers, *options)
        rows += [{"median_ms": median_ms, "deadline_ms": deadline_ms} | row for row in measured]
    for median_ms, speed, scheme in product(design.medians_ms, CHANNELS, SCHEMES):
        rank(where(rows, median_ms=median_ms, speed_kmh=speed, scheme=scheme))
    return [{name: value for name, value in row.items() if name != "by_drop"} for row in rows]


def in_microseconds(deadline_ms: float) -> str:
    return "none" if deadline_ms == DEFAULT_DEADLINE_MS else f"{1000 * deadline_ms:,g}"


def tick(median_ms: float, deadline_ms: float) -> str:
    late = NormalDist().cdf(math.log(median_ms / deadline_ms) / SIGMA)
    return f"{in_microseconds(deadline_ms)}\n{late:.1%}"


def draw_scheme(axes: Any, rows: Rows, reference: dict[str, Any]) -> Line2D:
    style = palette.style(reference["scheme"])
    mean, low, high = np.transpose([sum_rate(row) for row in rows])
    places = np.arange(len(rows))
    axes.fill_between(places, low, high, color=style.colour, alpha=0.13, linewidth=0)
    look = {"color": style.colour, "marker": style.marker, "ms": 5}
    dashes = (0, style.dashes) if style.dashes else "solid"
    (line,) = axes.plot(places, mean, label=style.label, linestyle=dashes, **look)
    ringed = [row["verdict"] != "worse" for row in rows]
    axes.plot(places[ringed], mean[ringed], "o", ms=12, mfc="none", mec=style.colour)
    rate = sum_rate(reference)
    axes.errorbar(len(rows), rate.mean, rate.high - rate.mean, capsize=3, **look)
    return line


def draw(rows: Rows, design: Design, drops: int) -> Figure:
    figure = Figure(figsize=(10.5, 1.6 + 3.3 * len(design.medians_ms)), layout="constrained")
    grid = figure.subplots(len(design.medians_ms), len(CHANNELS), sharey=True, squeeze=False)
    for axes, (median_ms, speed) in zip(grid.flat, product(design.medians_ms, CHANNELS), strict=True):
        lines = []
        for scheme in SCHEMES:
            own = where(rows, speed_kmh=speed, scheme=scheme)
            lines.append(draw_scheme(axes, where(own, median_ms=median_ms), *where(own, median_ms=0)))
        ticks = [tick(median_ms, deadline_ms) for deadline_ms in design.deadlines_ms(median_ms)]
        axes.set_xticks(range(len(ticks) + 1), [*ticks, "No\nstragglers"], size=9)
        axes.axvline(len(ticks) - 0.5, color="#555555", lw=0.8)
        axes.set_title(f"{CHANNELS[speed]}, median delay of {1000 * median_ms:g} µs", size=10)
        axes.set_xlabel("Deadline (µs), and the share of a straggler's messages that miss it", size=9)
        axes.tick_params(labelleft=True)
        axes.grid(color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel("Sum rate from {:g} to {:g} ms (bps/Hz)".format(*design.window_ms))
    ring = Line2D([], [], ls="", marker="o", ms=12, mfc="none", mec="black", label="Best, or tied with it")
    figure.legend(handles=[*lines, ring], loc="outside lower center", ncols=4, frameon=False, handlelength=3)
    title = f"{design.bs // 5} of {design.bs} BSs straggle"
    figure.suptitle(f"{title}: means of {drops} drops, with 95% confidence intervals")
    return figure


def table(rows: Rows, design: Design) -> list[list[str]]:
    lines = [["Median delay (µs)", "Channel", "Scheme", "Best deadline (µs)", "Tied", "Sum rate"]]
    lines[0] += ["Lead over no deadline", "With no stragglers"]
    for median_ms, speed, scheme in product(design.medians_ms, CHANNELS, SCHEMES):
        own = where(rows, median_ms=median_ms, speed_kmh=speed, scheme=scheme)
        (best,) = where(own, verdict="best")
        (waiting,) = where(own, deadline_ms=DEFAULT_DEADLINE_MS)
        (reference,) = where(rows, median_ms=0, speed_kmh=speed, scheme=scheme)
        tied = "; ".join(in_microseconds(row["deadline_ms"]) for row in where(own, verdict="tie"))
        lead = f"{waiting['behind']:.1f} ± {waiting['behind_ci95_high'] - waiting['behind']:.1f}"
        case = f"{1000 * median_ms:g}", CHANNELS[speed], scheme, in_microseconds(best["deadline_ms"])
        lines.append([*case, tied, f"{best['sum_rate']:.1f}", lead, f"{reference['sum_rate']:.1f}"])
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description="Which deadline is best when a fifth of the BSs straggle.")
    parser.add_argument("--drops", type=int, default=24, help="per point (default: 24)")
    parser.add_argument("--workers", type=int, help="default: one for each core")
    parser.add_argument("--quick", action="store_true", help="try it on a tiny network, with two deadlines")
    parser.add_argument("--out", type=Path, default="sweeps/deadlines", help="default: sweeps/deadlines")
    arguments = parser.parse_args()
    out, drops, design = arguments.out, arguments.drops, QUICK if arguments.quick else FULL
    if drops < 2:
        parser.error("--drops must be at least 2, for a confidence interval")
    refuse_to_overwrite(out, "sweeps", ("deadlines.png", "deadlines.csv"))
    workers = () if arguments.workers is None else (f"--workers={arguments.workers}",)
    rows = study(out / "sweeps", design, drops, *workers)
    write(out / "deadlines.csv", rows)
    with drawing_a_file():
        draw(rows, design, drops).savefig(out / "deadlines.png", dpi=90)
    console.table(table(rows, design))
    print(f"\nWrote deadlines.png and deadlines.csv in {out}")


if __name__ == "__main__":
    main()
