"""What `Result.plot` draws on Matplotlib's axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from airbed.display import palette
from airbed.results.metrics import Drops
from airbed.results.reading import Summary
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.scores import SCORES, ByIteration, Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = [score for score in SCORES if isinstance(score.gathering, ByIteration)]


def draw_rates(ax: "Axes", drops: Drops, summary: Summary, by_time: bool, line: Mapping[str, Any]) -> None:
    from matplotlib import cbook, lines, ticker  # slow to import

    assert drops.elapsed_s is not None
    style = palette.style(summary.scheme)
    score = drops.leading_curve
    curves = drops.curves(score)
    assert curves is not None
    curve = curves.mean(axis=0)
    downlink, uplink = _both_links(score)
    other = None if drops.no_downlink and score.uplink else drops.curves(downlink if score.uplink else uplink)
    y_label = _y_label(ax, score if other is None else downlink)
    x = drops.elapsed_s.mean(axis=0) if by_time else np.arange(len(curve), dtype=float)
    label = style.label + ", uplink" * score.uplink
    look: dict[str, Any] = {"label": label, "color": style.colour, "marker": style.marker}
    look |= {"linestyle": (0, style.dashes) if style.dashes else "-", "markevery": len(curve) // 10 or 1}
    (drawn,) = ax.plot(x, curve, **(look | cbook.normalize_kwargs(dict(line), lines.Line2D)))
    colour = drawn.get_color()
    if other is not None:
        name = style.label if drawn.get_label() == label else drawn.get_label()
        link = "downlink" if score.uplink else "uplink"
        ax.plot(x, other.mean(axis=0), color=colour, linewidth=0.9, label=f"{name}, {link}")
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
    ax.set(xlabel="Network time (s)" if by_time else "Iteration", ylabel=y_label)
    ax.grid(alpha=0.3)
    ax.legend()


def _both_links(score: Score) -> list[Score]:
    return sorted((one for one in _CURVES if one.unit == score.unit), key=lambda one: one.uplink)


def _y_label(ax: "Axes", score: Score) -> str:
    """Axes with curves of both links get the downlink's label, which names neither."""
    labels = {one: f"{one.label} ({one.unit})" for one in _CURVES}
    earlier = next((one for one, label in labels.items() if label == ax.get_ylabel()), score)
    if earlier.unit != score.unit:
        raise BadInput(
            f"These axes show {earlier.unit}, and this run leads with {score.unit}. Draw it on other axes."
        )
    return labels[score if earlier == score else _both_links(score)[0]]


def _draw_interval_and_90(ax: "Axes", drops: Drops, time_s: Real, colour: Any) -> None:
    _, low, high = np.array(drops.curve(drops.leading_curve)).T
    if np.isfinite(high).all():
        ax.fill_between(time_s, low.clip(0), high, color=colour, alpha=0.18, linewidth=0)
    if point := drops.point_of_90():
        ax.scatter(*point, s=150, facecolors="none", edgecolors=colour, zorder=3)
