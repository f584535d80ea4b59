"""A picture of a file of channels or set-ups: the gain from each BS to each UE."""

import math
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from airbed.display.console import plain
from airbed.display.figures import drawing_a_file
from airbed.upgrade import images as upgrade
from airlink.arrays import Real
from airlink.channel_file import ChannelFile
from airlink.host.files import atomic, refuse_to_overwrite
from channel_server.files.channels import FileChannels, Indices
from channel_server.files.setups.reading import FileSetups

_MOST_CELLS = 500  # along either side; beyond that, neighbours share a cell
_MARK = "airbed channels --plot"


def check_gain_map(path: Path, force: bool) -> None:
    refuse_to_overwrite(path, _is_gain_map, "a map of gains", force)


def _is_gain_map(path: Path) -> bool:
    image = path.read_bytes()
    as_creator = (f"Creator\0{_MARK}", f"/Creator ({_MARK})", f"<dc:title>{_MARK}</dc:title>")
    return any(mark.encode() in image for mark in as_creator) or upgrade.is_gain_map(image)


def write_gain_map(spec: ChannelFile, gain_db: float, path: Path) -> None:
    with drawing_a_file():
        file: FileChannels | FileSetups
        with FileSetups(spec) if spec.setups else FileChannels(spec) as file:
            figure = draw(file, gain_db)
        with atomic(path) as image:
            figure.savefig(image, format=path.suffix[1:].lower(), dpi=130, metadata={"Creator": _MARK})


def draw(file: FileChannels | FileSetups, gain_db: float) -> Figure:
    steps = math.ceil(file.bs / _MOST_CELLS), math.ceil(file.ues / _MOST_CELLS)
    count, noun = (file.setups, "set-ups") if isinstance(file, FileSetups) else (file.drops, "drops")
    count -= len(file.spec.skipped)
    band = 1 if isinstance(file, FileSetups) else file.band
    decibels = 10 * np.ma.log10(_mean_gains(file, count * band, *steps)) + gain_db
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    rows, columns = decibels.shape
    image = axes.imshow(
        decibels,
        cmap=matplotlib.colormaps["viridis"].with_extremes(bad="#dddddd"),
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, columns * steps[1] - 0.5, rows * steps[0] - 0.5, -0.5),
    )
    _label(axes.yaxis, "BS", file.bs_indices, steps[0])
    _label(axes.xaxis, "UE", file.ue_indices, steps[1])
    over = f", mean of {count} {noun}" if count > 1 else ""
    grey = " (grey: no link)" if np.ma.is_masked(decibels) else ""
    axes.set_title(f"{plain(Path(file.spec.path).name)}{over}{grey}")
    figure.colorbar(image, label="Link gain (dB)")
    return figure


def _mean_gains(file: FileChannels | FileSetups, count: int, bs_step: int, ue_step: int) -> Real:
    """[row, column]: the mean over a link's `count` gains, and over the nodes that share a cell."""
    rows = np.arange(file.bs) // bs_step
    columns = np.arange(file.ues) // ue_step
    total = np.zeros((rows[-1] + 1, columns[-1] + 1))
    for (*_, bs, ues), gains in file.gains():
        np.add.at(total, (rows[bs, None], columns[ues]), gains.reshape(-1, *gains.shape[-2:]).sum(axis=0))
    mean: Real = total / (count * np.outer(np.bincount(rows), np.bincount(columns)))
    return mean


def _label(axis: Axis, noun: str, indices: Indices, step: int) -> None:
    shared = f"; each cell is the mean of {step}" if step > 1 else ""
    axis.set_label_text(f"{noun} (index in the file{shared})")
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axis.set_major_formatter(
        FuncFormatter(lambda at, _: str(indices[int(at)]) if 0 <= at < len(indices) else "")
    )
