"""`airbed sweep`: run a grid, and write its tables and its plot."""

import math
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airbed.config.timing import data_share
from airbed.display import console, palette
from airbed.studies import runner
from airbed.studies.folder import StudyFolder, kept_seed
from airbed.studies.grid import Cell, default_folder
from airbed.studies.plots import Chart, Panel, Series, render
from airbed.studies.points import Point, Result
from airbed.studies.tables import Row, estimate, text_of, to_csv

OUTPUTS = ("sweep.csv", "curves.csv", "sweep.png", "sweep.pdf")
_MOST_PANELS = 16
_UNITS = {"dbm": "dBm", "db": "dB", "m": "m", "kmh": "km/h", "ghz": "GHz", "ms": "ms"}


def run_sweep(cells: Sequence[Cell], out: Path | None) -> None:
    out = out or default_folder(cells)
    seed = next(
        s for s in (cells[0].scenario.run.seed, kept_seed(out), secrets.randbits(128)) if s is not None
    )
    for run in (cell.scenario.run for cell in cells):
        run.seed = seed if run.seed is None else run.seed
    points = [Point.of(cell.name, cell.scenario) for cell in cells]
    runner.check(points)
    with StudyFolder(out, seed, OUTPUTS) as folder:
        results = runner.measure(points, folder)
        rows = [_row(*each) for each in zip(cells, points, results, strict=True)]
        folder.write("sweep.csv", to_csv(rows))
        folder.write("curves.csv", to_csv(_curve_rows(cells, results)))
        chart = _chart(cells, results)
        for file_type in ("png", "pdf"):
            folder.write(f"sweep.{file_type}", render(chart, file_type))
    _show(list(cells[0].values), rows)
    console.show(f"\nWrote {', '.join(OUTPUTS)} in {out}")


def _row(cell: Cell, point: Point, result: Result) -> Row:
    final, scenario = result.sum_rates[:, -1], point.job.scenario
    row = {
        "scheme": cell.scheme,
        **cell.values,
        **estimate(final).columns("sum_rate"),
        "weakest_ue_rate": float(result.ue_rates.min(axis=1).mean()),
        "ue_over_limit": result.share_over_limit,
        "backhaul_bytes_per_drop": float(result.backhaul_bytes.mean()),
        "iterations": float(result.last_iteration.mean()),
        "drops": result.drops,
        "status": "degraded" if result.degraded.any() else "ok",
        "seed": scenario.run.seed,
        "point": f"points/{point.key}.npz",
    }
    if frames := scenario.training.block_frames:
        row["effective_sum_rate"] = float((final * data_share(result.last_iteration, frames)).mean())
    return row


def _curve_rows(cells: Sequence[Cell], results: Sequence[Result]) -> list[Row]:
    return [
        {"scheme": cell.scheme, **cell.values, "iteration": iteration, **estimate(rates).columns("sum_rate")}
        for cell, result in zip(cells, results, strict=True)
        for iteration, rates in enumerate(result.sum_rates.T)
    ]


def _chart(cells: Sequence[Cell], results: Sequence[Result]) -> Chart:
    """The first axis is x, and the others make panels. With no axis, x is the iteration."""
    x_name, *others = [*cells[0].values] or [""]
    panels: dict[str, dict[str, list[tuple[Any, Any]]]] = {}
    for cell, result in zip(cells, results, strict=True):
        title = ", ".join(f"{name} = {text_of(cell.values[name])}" for name in others)
        samples = panels.setdefault(title, {}).setdefault(cell.scheme, [])
        samples += (
            [(cell.values[x_name], result.sum_rates[:, -1])] if x_name else enumerate(result.sum_rates.T)
        )
    drops = sorted({result.drops for result in results})
    count = f"{drops[0]} to {drops[-1]}" if drops[1:] else f"{drops[0]}"
    note = "One drop." if drops == [1] else f"Means of {count} drops, with 95% confidence intervals."
    if len(panels) > _MOST_PANELS:
        note += f" The first {_MOST_PANELS} of {len(panels)} panels; sweep.csv has all."
    unit, x_label = _UNITS.get(x_name.rpartition("_")[2]), x_name.replace("+", " and ")
    return Chart(
        "Sum rate after training" if x_name else "Sum rate during training",
        f"{x_label} ({unit})" if unit else x_label or "Training iterations",
        "Mean sum rate (bps/Hz)",
        [
            Panel(
                [
                    Series(scheme, [x for x, _ in samples], [estimate(y) for _, y in samples])
                    for scheme, samples in schemes.items()
                ],
                title,
            )
            for title, schemes in list(panels.items())[:_MOST_PANELS]
        ],
        note,
    )


def _show(axes: list[str], rows: Sequence[Row]) -> None:
    lines = [[*axes, "Scheme", "Sum rate (bps/Hz)", "UE over limit", "Status"]]
    for row in rows:
        half = row["ci95_high"] - row["sum_rate"]
        rate = f"{row['sum_rate']:.1f}" + ("" if math.isnan(half) else f" ± {half:.1f}")
        values = [text_of(row[name]) for name in axes]
        label = palette.style(row["scheme"]).label
        lines.append([*values, label, rate, f"{row['ue_over_limit']:.0%}", row["status"]])
    console.table(lines)
