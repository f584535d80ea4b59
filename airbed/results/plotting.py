"""What `Result.plot` draws on Matplotlib's axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from airbed.display import palette
from airbed.results.metrics import Drops
from airbed.results.reading import Summary
from airlink.arrays import Real
from airlink.scores import RATES, UPLINK_RATES

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_rates(ax: "Axes", drops: Drops, summary: Summary, by_time: bool, line: Mapping[str, Any]) -> None:
    from matplotlib import cbook, lines, ticker  # slow to import

    assert drops.elapsed_s is not None
    style = palette.style(summary.scheme)
    curve = drops.sum_rates.mean(axis=0)
    x = drops.elapsed_s.mean(axis=0) if by_time else np.arange(len(curve), dtype=float)
    look: dict[str, Any] = {"label": style.label, "color": style.colour, "marker": style.marker}
    look |= {"linestyle": (0, style.dashes) if style.dashes else "-", "markevery": len(curve) // 10 or 1}
    (drawn,) = ax.plot(x, curve, **(look | cbook.normalize_kwargs(dict(line), lines.Line2D)))
    colour = drawn.get_color()
    if (uplink := drops.curves(UPLINK_RATES)) is not None:
        ax.plot(x, uplink.mean(axis=0), color=colour, linewidth=0.9, label=f"{drawn.get_label()}, uplink")
    for fault in summary.faults:
        begins = x[min(fault.first, len(x) - 1)]
        ax.axvline(begins, color=colour, linewidth=0.8, linestyle=":")
        note = ax.annotate(fault.spec, (begins, 0.98), xycoords=("data", "axes fraction"))
        note.set(ha="right", va="top", rotation=90, fontsize="x-small")
        note.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0})
    if by_time:
        _draw_interval_and_90(ax, drops, x, colour)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="Network time (s)" if by_time else "Iteration", ylabel="Sum rate (bps/Hz)")
    ax.grid(alpha=0.3)
    ax.legend()


def _draw_interval_and_90(ax: "Axes", drops: Drops, time_s: Real, colour: Any) -> None:
    _, low, high = np.array(drops.curve(RATES)).T
    if np.isfinite(high).all():
        ax.fill_between(time_s, low.clip(0), high, color=colour, alpha=0.18, linewidth=0)
    if point := drops.point_of_90():
        ax.scatter(*point, s=150, facecolors="none", edgecolors=colour, zorder=3)
