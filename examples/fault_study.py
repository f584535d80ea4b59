"""What lost messages and dead BSs do to four schemes, on the paper's set-up.

    python examples/fault_study.py [--drops D] [--out DIR]

It runs two sweeps, and writes faults.png, loss.csv and recovery.csv. Run it again to resume.
"""

import argparse
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from study_tools import Rows, read, refuse_to_overwrite, sweep, where, write

from airbed.display import palette
from airbed.results.intervals import estimate

SCHEMES = ("ota", "ota-residual", "backhaul", "centralized-iterative")
LOSS_ITERATIONS, AVERAGED = 30, 10
# Each UE loses each of its uplink training transmissions with probability p.
LOSSES = {p: f"drop:ue-*@1-,p={p},direction=tx" if p else "none" for p in (0, 0.02, 0.05, 0.1, 0.2)}
DEATH, CHECK, ITERATIONS = 20, 35, 50
DEATHS = {when: f"kill:bs-2+bs-9+bs-11+bs-18+bs-20@{when}" for when in (DEATH, 0)}


def fault_sweep(out: Path, faults: list[str], drops: int, iterations: int) -> Rows:
    grid = f"--scheme={','.join(SCHEMES)}", f"--vary=fault={','.join(faults)}"
    return sweep(out, *grid, "--seed=1", f"--drops={drops}", f"--iterations={iterations}")


def loss_study(out: Path, drops: int) -> Rows:
    """The mean sum rate of the last iterations. Each drop has losses of its own, so it is one sample."""
    points, rows = fault_sweep(out, list(LOSSES.values()), drops, LOSS_ITERATIONS), []
    for scheme in SCHEMES:
        for p, fault in LOSSES.items():
            (point,) = where(points, scheme=scheme, fault=fault)
            with np.load(out / point["point"]) as kept:
                rate = estimate(kept["sum_rates"][:drops, -AVERAGED:].mean(axis=1))
            rows.append({"scheme": scheme, "loss_probability": p, **rate.columns("sum_rate")})
    return rows


def recovery_study(out: Path, drops: int) -> Rows:
    fault_sweep(out, list(DEATHS.values()), drops, ITERATIONS)
    return [row | {"iteration": int(row["iteration"])} for row in read(out / "curves.csv")]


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
        [["loss", *SCHEMES[:2]], ["loss", *SCHEMES[2:]]], sharey=True, width_ratios=(1.5, 1, 1)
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
        axes.set_title(palette.style(scheme).label, size=10)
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
    for scheme in SCHEMES:
        print(f"{scheme:38}" + "".join(f"{row['sum_rate']:8.1f}" for row in where(loss, scheme=scheme)))
    heading = f"Five BSs die at iteration {DEATH}"
    print(f"\n{heading:38}  before  lowest   at {CHECK}  at {CHECK}, if dead from the start")
    for scheme in SCHEMES:
        late, always = (
            [row["sum_rate"] for row in where(recovery, scheme=scheme, fault=f)] for f in DEATHS.values()
        )
        rates = "".join(f"{rate:8.1f}" for rate in (late[DEATH - 1], min(late[DEATH:]), late[CHECK]))
        print(f"{scheme:38}{rates}  {always[CHECK]:.1f} ({late[CHECK] / always[CHECK] - 1:+.1%})")


def main() -> None:
    parser = argparse.ArgumentParser(description="What lost messages and dead BSs do to four schemes.")
    parser.add_argument("--drops", type=int, default=16, help="per point (default: 16)")
    parser.add_argument("--out", type=Path, default=Path("sweeps/faults"), help="default: sweeps/faults")
    arguments = parser.parse_args()
    out, drops = arguments.out, arguments.drops
    if drops < 2:
        parser.error("--drops must be at least 2, for a confidence interval")
    refuse_to_overwrite(out, "loss", ("faults.png", "loss.csv", "recovery.csv"))
    loss, recovery = loss_study(out / "loss", drops), recovery_study(out / "recovery", drops)
    write(out / "loss.csv", loss)
    write(out / "recovery.csv", recovery)
    plot(loss, recovery, drops, out / "faults.png")
    report(loss, recovery)
    print(f"\nWrote faults.png, loss.csv and recovery.csv in {out}")


if __name__ == "__main__":
    main()
