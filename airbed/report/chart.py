"""Charts as lists of SVG elements. The template writes them out, and escapes every word."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airbed.display.palette import Style
from airlink.arrays import Real

INK = "#1a1a1a"
GREY = "#6b6b6b"
ALARM = "#B3400A"
HALF = 520  # a chart's width, in pixels
FULL = 1064
LETTER = 6.6  # the mean width of one
_MOST_POINTS = 600
_MOST_COLUMNS = 200
Point = tuple[float, float]  # in pixels


def _ring(*radii: float) -> list[complex]:
    """Corners at equal angles, the first at the top."""
    return [cmath.rect(r, math.tau * (n / len(radii) - 1 / 4)) for n, r in enumerate(radii)]


# Outlines x + jy about the origin, of radius near 1, under Matplotlib's names. The rest are drawn as circles.
_PLUS = [corner * (-1j) ** turn for turn in range(4) for corner in (-1 + 3j, 1 + 3j, 1 + 1j)]
_THIN_PLUS = [complex(*(x * (0.45 if abs(x) > 1 else 0.2) for x in (z.real, z.imag))) for z in _PLUS]
_TRIANGLE = (-1.2j, 1.1 + 0.8j, -1.1 + 0.8j)
_OUTLINES = {
    **{name: [z * 1j**turn for z in _TRIANGLE] for turn, name in enumerate("^>v<")},
    "s": [-0.9 - 0.9j, 0.9 - 0.9j, 0.9 + 0.9j, -0.9 + 0.9j],
    "D": _ring(1.2, 1.2, 1.2, 1.2),
    "d": _ring(1.4, 0.8, 1.4, 0.8),
    "p": _ring(*[1.2] * 5),
    "8": [cmath.rect(1.2, n * math.pi / 8) for n in range(1, 16, 2)],
    "*": _ring(*[1.5, 0.6] * 5),
    "P": [z * 0.4 for z in _PLUS],
    "X": [z * (0.3 + 0.3j) for z in _PLUS],
    "+": _THIN_PLUS,
    "x": [z * (0.7 + 0.7j) for z in _THIN_PLUS],
}


class Mark(NamedTuple):
    """An SVG element. `tip` shows when the pointer rests on it."""

    tag: str
    attributes: dict[str, Any]
    text: str = ""
    tip: str = ""


def _path(d: str, tip: str = "", /, **paint: Any) -> Mark:
    attributes = {"d": d, "fill": "none"} | {name.replace("_", "-"): value for name, value in paint.items()}
    return Mark("path", attributes, tip=tip)


def polygon(points: Iterable[Point]) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points)


def marker(shape: str, x: float, y: float, r: float) -> str:
    if not shape:
        return ""
    if shape in _OUTLINES:
        return polygon((x + r * z.real, y + r * z.imag) for z in _OUTLINES[shape]) + "z"
    return f"M{x - r:.1f} {y:.1f}a{r:.1f} {r:.1f} 0 1 0 {2 * r:.1f} 0a{r:.1f} {r:.1f} 0 1 0 {-2 * r:.1f} 0"


def thinned(count: int, most: int = _MOST_POINTS) -> list[int]:
    """At most `most` evenly spread indices, with the first and the last."""
    return [round(place) for place in np.linspace(0, count - 1, min(count, most))]


def extremes(values: Real) -> list[int]:
    """The indices of the lowest and the highest value in each stretch, so that a short dip stays in sight."""
    if len(values) <= _MOST_POINTS:
        return list(range(len(values)))
    kept = {0, len(values) - 1}
    for stretch in np.array_split(np.arange(len(values)), _MOST_POINTS // 2):
        kept |= {int(stretch[values[stretch].argmin()]), int(stretch[values[stretch].argmax()])}
    return sorted(kept)


def cut(words: str, most: int) -> str:
    return words if len(words) <= most else words[: most // 2] + "…" + words[-(most // 2 - 1) :]


def percent(share: float) -> str:
    """Only a share of nothing reads as zero."""
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


class Axis(NamedTuple):
    label: str
    low: float
    high: float
    ticks: dict[float, str]
    knee: float = 0.0  # if it is set, the axis is linear below it and logarithmic above

    def share(self, value: float) -> float:
        """How far along it a value lies, from 0 to 1."""
        if self.knee:
            return math.asinh((value - self.low) / self.knee) / math.asinh((self.high - self.low) / self.knee)
        return (value - self.low) / (self.high - self.low)


def numbers(label: str, low: float, high: float, *, whole: bool = False, most: int = 7) -> Axis:
    """An axis with ticks at round numbers."""
    high = high if high > low else low + 1
    rough = max((high - low) / most, 1 if whole else 0)
    decade = 10 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    places = [n * step for n in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
    return Axis(label, low, high, {place: f"{place:.9g}".replace("-", "−") for place in places})


def rows(names: Sequence[str]) -> Axis:
    """An axis of named rows, numbered from 0 at the top."""
    return Axis("", len(names) - 0.5, -0.5, dict(enumerate(names)))


def iteration_columns(iterations: int) -> tuple[Axis, int]:
    """An axis with a column for each iteration, and how many of them share one."""
    axis = numbers("Iteration", -0.5, iterations + 0.5, whole=True, most=12)
    return axis, iterations // _MOST_COLUMNS + 1


def column_span(iterations: int, column: int, each: int) -> tuple[float, float]:
    return column * each - 0.42, min((column + 1) * each - 1, iterations) + 0.42


@dataclass
class SvgChart:
    """A plot area of `height` pixels, with its axes drawn. `top` leaves room above it."""

    title: str
    x_axis: Axis
    y_axis: Axis
    caption: str = ""
    width: int = HALF
    height: int = 270
    left: int = 62
    top: int = 10

    def __post_init__(self) -> None:
        self.marks: list[Mark] = []
        self.legend: list[tuple[list[Mark], str]] = []
        self.right = self.width - 20
        self.bottom = self.top + self.height
        self.outer_height = self.bottom + 42
        self.wide = self.width > HALF
        grid = [f"M{self.x(x):.1f} {self.top}V{self.bottom}" for x in self.x_axis.ticks]
        if self.y_axis.label:
            grid += [f"M{self.left} {self.y(y):.1f}H{self.right}" for y in self.y_axis.ticks]
        self.path("".join(grid), stroke="#e6e6e6")
        self.path(f"M{self.left} {self.top}V{self.bottom}H{self.right}", stroke=GREY)
        for x, words in self.x_axis.ticks.items():
            self.text(self.x(x), self.bottom + 16, words)
        for y, words in self.y_axis.ticks.items():
            self.text(self.left - 6, self.y(y) + 4, words, "end")
        self.text((self.left + self.right) / 2, self.bottom + 35, self.x_axis.label)
        middle = (self.top + self.bottom) / 2
        self.text(-middle, max(self.left - 59, 13), self.y_axis.label, transform="rotate(-90)")

    def x(self, value: float) -> float:
        return self.left + self.x_axis.share(value) * (self.right - self.left)

    def y(self, value: float) -> float:
        return self.bottom - self.y_axis.share(value) * self.height

    def pixels(self, xs: ArrayLike, ys: ArrayLike) -> list[Point]:
        pairs = zip(np.asarray(xs).tolist(), np.asarray(ys).tolist(), strict=True)
        return [(self.x(x), self.y(y)) for x, y in pairs if math.isfinite(x + y)]

    def box(self, x0: float, y0: float, x1: float, y1: float) -> str:
        return f"M{self.x(x0):.1f} {self.y(y0):.1f}H{self.x(x1):.1f}V{self.y(y1):.1f}H{self.x(x0):.1f}z"

    def path(self, d: str, tip: str = "", /, **paint: Any) -> None:
        self.marks.append(_path(d, tip, **paint))

    def text(self, x: float, y: float, words: str, anchor: str = "middle", **more: Any) -> None:
        place = {"x": round(x, 1), "y": round(y, 1), "text-anchor": anchor}
        self.marks.append(Mark("text", place | more, words))

    def dots(self, shape: str, points: Iterable[Point], r: float, tip: str = "", /, **paint: Any) -> None:
        self.path("".join(marker(shape, *point, r) for point in points), tip, **paint)

    def line(self, xs: ArrayLike, ys: ArrayLike, style: Style) -> None:
        points = self.pixels(xs, ys)
        dashes = " ".join(f"{2 * dash:g}" for dash in style.dashes) or None
        stroke = {"stroke": style.colour, "stroke_width": 2, "stroke_dasharray": dashes}
        self.path(polygon(points), style.label, **stroke)
        marked = [points[n] for n in thinned(len(points), 11)]
        self.dots(style.marker, marked, 3.5, style.label, fill=style.colour)
        sample = [_path("M0 7H36", **stroke), _path(marker(style.marker, 18, 7, 3.5), fill=style.colour)]
        self.legend.append((sample, style.label))

    def curve(self, values: Real, style: Style) -> None:
        """A line by iteration."""
        at = extremes(values)
        self.line(at, values[at], style)

    def key(self, label: str, shape: str = "s", d: str = "", **paint: Any) -> None:
        """Explain a marker, a filled area or the path `d` in the legend."""
        self.legend.append(([_path(d or marker(shape, 28, 7, 5.5), **paint)], label))
