"""What lost messages and dead BSs do to four schemes, on the paper's set-up.

    python examples/fault_study.py [--drops D] [--out DIR]

It runs two sweeps, and writes faults.png, loss.csv and recovery.csv. Run it again to resume.
"""

import argparse
import csv
import math
import signal
import statistics
import subprocess
import sys
from dataclasses import astuple
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from scipy.stats import t

from airbed.display import palette

SCHEMES = ("ota", "ota-residual", "backhaul", "centralized-iterative")
SEEDS = range(1, 9)  # a seed has one pattern of losses for all its drops, so one seed is one sample
LOSS_ITERATIONS, AVERAGED = 30, 10
# Each UE loses each of its uplink training transmissions with probability p.
LOSSES = {p: f"drop:ue-*@1-,p={p},direction=tx" if p else "none" for p in (0, 0.02, 0.05, 0.1, 0.2)}
DEATH, CHECK, ITERATIONS = 20, 35, 50
DEATHS = {when: f"kill:bs-2+bs-9+bs-11+bs-18+bs-20@{when}" for when in (DEATH, 0)}

Rows = list[dict[str, Any]]


def sweep(out: Path, faults: list[str], *options: str) -> Rows:
    """Run `airbed sweep`, and return the rows of its curves.csv."""
    command = [sys.executable, "-m", "airbed", "sweep", f"--scheme={','.join(SCHEMES)}", f"--out={out}"]
    with subprocess.Popen(
        [*command, f"--vary=fault={','.join(faults)}", *options], stdout=subprocess.DEVNULL
    ) as run:
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, lambda *_: run.terminate())  # it keeps its finished points, and says so
    if run.returncode:
        sys.exit(run.returncode)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with (out / "curves.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        row |= {name: float(row[name] or "nan") for name in ("sum_rate", "ci95_low", "ci95_high")}
        row["iteration"] = int(row["iteration"])
    return rows


def where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if wanted.items() <= row.items()]


def loss_study(out: Path, drops: int) -> Rows:
    """The mean sum rate of the last iterations, with an interval over the seeds."""
    seeds = [str(seed) for seed in SEEDS][:drops]
    options = f"--vary=run.seed={','.join(seeds)}", f"--drops={math.ceil(drops / len(seeds))}"
    curves = sweep(out, list(LOSSES.values()), *options, f"--iterations={LOSS_ITERATIONS}")
    rows = []
    for scheme in SCHEMES:
        for p, fault in LOSSES.items():
            runs = [where(curves, scheme=scheme, fault=fault, **{"run.seed": seed}) for seed in seeds]
            rates = [statistics.fmean(row["sum_rate"] for row in run[-AVERAGED:]) for run in runs]
            mean = statistics.fmean(rates)
            half = t.ppf(0.975, len(rates) - 1) * statistics.stdev(rates) / math.sqrt(len(rates))
            interval = {"sum_rate": mean, "ci95_low": mean - half, "ci95_high": mean + half}
            rows.append({"scheme": scheme, "loss_probability": p, **interval})
    return rows


def recovery_study(out: Path, drops: int) -> Rows:
    return sweep(out, list(DEATHS.values()), "--seed=1", f"--drops={drops}", f"--iterations={ITERATIONS}")


def draw(axes: Any, rows: Rows, x_name: str, scheme: str, **style: Any) -> Any:
    label, colour, dashes, marker = astuple(palette.style(scheme))
    x, mean, low, high = (
        [row[name] for row in rows] for name in (x_name, "sum_rate", "ci95_low", "ci95_high")
    )
    axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
    line = (0, dashes) if dashes else "solid"
    return axes.plot(x, mean, label=label, color=colour, marker=marker, ms=5, linestyle=line, **style)[0]


def plot(loss: Rows, recovery: Rows, drops: int, path: Path) -> None:
    figure = Figure(figsize=(10.5, 5.2), layout="constrained")
    panels = figure.subplot_mosaic(
        [["loss", *list(SCHEMES)[:2]], ["loss", *list(SCHEMES)[2:]]], sharey=True, width_ratios=(1.5, 1, 1)
    )
    lines = [draw(panels["loss"], where(loss, scheme=s), "loss_probability", s) for s in SCHEMES]
    panels["loss"].set_title(
        f"Lost uplink training\n(iterations {LOSS_ITERATIONS - AVERAGED + 1} to {LOSS_ITERATIONS})", size=10
    )
    panels["loss"].set(xlabel="Probability that a UE's transmission is lost", ylabel="Mean sum rate (bps/Hz)")
    for place, scheme in enumerate(SCHEMES):
        axes, (late, always) = (
            panels[scheme],
            (where(recovery, scheme=scheme, fault=f) for f in DEATHS.values()),
        )
        (reference,) = axes.plot(
            [row["sum_rate"] for row in always],
            color="black",
            lw=0.8,
            zorder=3,
            label="Those five dead from the start",
        )
        mark = axes.axvline(
            DEATH, color="#555555", linestyle=":", label=f"5 of 25 BSs die at iteration {DEATH}"
        )
        draw(axes, late, "iteration", scheme, markevery=10)
        axes.set_title(SCHEMES[scheme][0], size=10)
        axes.tick_params(labelleft=True)
        axes.set_xlabel("Training iterations" if place >= 2 else "")
    for axes in panels.values():
        axes.grid(color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)
    panels["loss"].set(ylim=(0, None), xticks=list(LOSSES))
    figure.legend(
        handles=[*lines, mark, reference],
        loc="outside lower center",
        ncols=3,
        frameon=False,
        handlelength=3.6,
    )
    figure.suptitle(f"Training under faults: means of {drops} drops, with 95% confidence intervals")
    figure.savefig(path, dpi=90)


def report(loss: Rows, recovery: Rows) -> None:
    print(f"{'Sum rate (bps/Hz) at loss probability':38}" + "".join(f"{p:8}" for p in LOSSES))
    for scheme, (label, *_) in SCHEMES.items():
        print(f"{label:38}" + "".join(f"{row['sum_rate']:8.1f}" for row in where(loss, scheme=scheme)))
    heading = f"Five BSs die at iteration {DEATH}"
    print(f"\n{heading:38}  before  lowest   at {CHECK}  at {CHECK}, if dead from the start")
    for scheme, (label, *_) in SCHEMES.items():
        late, always = (
            [row["sum_rate"] for row in where(recovery, scheme=scheme, fault=f)] for f in DEATHS.values()
        )
        rates = "".join(f"{rate:8.1f}" for rate in (late[DEATH - 1], min(late[DEATH:]), late[CHECK]))
        print(f"{label:38}{rates}  {always[CHECK]:.1f} ({late[CHECK] / always[CHECK] - 1:+.1%})")


def main() -> None:
    parser = argparse.ArgumentParser(description="What lost messages and dead BSs do to four schemes.")
    parser.add_argument("--drops", type=int, default=32, help="per point (default: 32)")
    parser.add_argument("--out", type=Path, default=Path("sweeps/faults"), help="default: sweeps/faults")
    arguments = parser.parse_args()
    out, drops = arguments.out, arguments.drops
    if drops < 2:
        parser.error("--drops must be at least 2, for a confidence interval")
    if drops > len(SEEDS):
        drops += -drops % len(SEEDS)  # an equal share for each seed
    if not (out / "loss").is_dir():
        for name in ("faults.png", "loss.csv", "recovery.csv"):
            if (out / name).exists():
                parser.error(f"this would overwrite {out / name}; choose another --out")
    loss, recovery = loss_study(out / "loss", drops), recovery_study(out / "recovery", drops)
    for name, rows in (("loss.csv", loss), ("recovery.csv", recovery)):
        with (out / name).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    plot(loss, recovery, drops, out / "faults.png")
    report(loss, recovery)
    print(f"\nWrote faults.png, loss.csv and recovery.csv in {out}")


if __name__ == "__main__":
    main()
