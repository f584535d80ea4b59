"""Empirical distributions, drawn for a paper's column."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from airbed.display import figures, palette
from airbed.display.console import plain
from airlink.arrays import Real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_WIDTH, _HEIGHT, _LEGEND_LINE = 3.5, 2.4, 0.16  # in inches
_POINTS = 8  # of all text
_LETTERS, _LETTERS_OF_TWO_COLUMNS, _LETTERS_OF_THREE = 40, 36, 24  # that fit on a line of the legend
_MOST_STEPS = 2000  # of a curve; each is then under a pixel high
_VISIBLE_STEPS = 100  # more are hardly higher than the line is wide, and would only fray its dashes
_MARKERS = 5  # on a curve
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_OWN, _CURVE = "airbed-cdf", "airbed-cdf-"  # the id of axes that were made here, and how a curve's begins


class Curve(NamedTuple):
    label: str
    scheme: str
    values: Real
    note: str  # what was left out


class Chart(NamedTuple):
    quantity: str
    unit: str
    over: str  # what has one value, in the plural
    curves: Sequence[Curve]

    @property
    def x_label(self) -> str:
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity


def draw(chart: Chart, ax: "Axes | None" = None, *, for_a_file: bool = False) -> "Axes":
    """New axes are a column wide. A caller's keep their size, their fonts and their earlier curves."""
    if ax is None:
        ax = figures.unshown_axes() if for_a_file else figures.new_axes()
        ax.set_gid(_OWN)
    own = ax.get_gid() == _OWN
    earlier = _curves_on(ax)
    styles = palette.styles_of_runs(
        [curve.scheme for curve in chart.curves], taken=[str(line.get_color()) for line in earlier]
    )
    for place, (curve, style) in enumerate(zip(chart.curves, styles, strict=True)):
        x, share = _steps(curve.values)
        marked = (np.arange(_MARKERS) + (place + 0.5) / len(styles)) / _MARKERS  # apart, should curves tie
        (line,) = ax.plot(
            x, share, drawstyle="steps-post" if len(x) <= _VISIBLE_STEPS else "default",
            gid=f"{_CURVE}{len(earlier) + place}",
            color=style.colour, linestyle=(0, style.dashes) if style.dashes else "-", linewidth=1.1,
            marker=style.marker, markersize=4, markerfacecolor="white", markeredgewidth=0.8,
            markevery=np.unique(np.searchsorted(share, marked)).tolist(),
        )  # fmt: skip
        line.set_label(curve.label)  # `plot` would replace an empty one
        line.sticky_edges.x.append(0)
    ax.set_xlabel(_wrapped(chart.x_label, _LETTERS), **_AS_TEXT)
    ax.set_ylabel(f"CDF over {chart.over}")
    ax.set_ylim(0, 1)
    ax.grid(True, color="#dddddd", linewidth=0.5)
    _add_legend(ax, own)
    if own:
        ax.tick_params(labelsize=_POINTS)
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))  # longer numbers would touch
        for text in (ax.xaxis.label, ax.yaxis.label, ax.xaxis.get_offset_text()):
            text.set_fontsize(_POINTS)
    return ax


def _curves_on(ax: "Axes") -> list["Line2D"]:
    return [line for line in ax.lines if (line.get_gid() or "").startswith(_CURVE)]


def _steps(values: Real) -> tuple[Real, Real]:
    """The corners of the curve, from a share of 0. Of many values, those of evenly spaced ranks."""
    ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_STEPS)).round().astype(int)
    return np.sort(values)[np.r_[0, ranks]], np.r_[0, ranks + 1] / len(values)


def _add_legend(ax: "Axes", own: bool) -> None:
    """On our own axes it stands above them, where it hides no curve."""
    others, _ = ax.get_legend_handles_labels()
    ours = _curves_on(ax)
    handles = [*(one for one in others if one not in ours), *ours]
    labels = [_wrapped(str(one.get_label()), _LETTERS) for one in handles]
    look: dict[str, Any] = {"handlelength": 3}
    if own:
        rows = math.ceil(len(labels) / 2)
        letters = sum(max(map(len, column), default=0) for column in (labels[:rows], labels[rows:]))
        columns = 2 if letters <= _LETTERS_OF_TWO_COLUMNS else 1
        if len(labels) == 3 and sum(map(len, labels)) <= _LETTERS_OF_THREE:
            columns, look = 3, {"handlelength": 2.4, "handletextpad": 0.4}
        lines = math.ceil(sum(1 + label.count("\n") for label in labels) / columns)
        ax.figure.figure.set_size_inches(_WIDTH, _HEIGHT + lines * _LEGEND_LINE)
        look |= {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns, "frameon": False}
        look |= {"fontsize": _POINTS, "labelspacing": 0.3, "columnspacing": 1, "borderpad": 0}
    legend = ax.legend(handles, ["-"] * len(handles), **look)  # it would hide a label that begins with _
    for text, label, handle in zip(legend.get_texts(), labels, handles, strict=True):
        text.set(**({"text": label, **_AS_TEXT} if handle in ours else {"text": handle.get_label()}))


def _wrapped(text: str, letters: int) -> str:
    return "\n".join(textwrap.fill(line, letters) for line in plain(text).split("\n"))
