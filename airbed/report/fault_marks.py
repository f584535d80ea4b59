"""Faults on a chart by iteration: a bar above the plot for each, and a line where it begins and ends."""

from typing import NamedTuple

from airbed.report.chart import ALARM, LETTER, Chart, box, cut, path, text
from airbed.report.run import Run

_MOST_LANES = 6
_MOST_BOLD_LINES = 15  # more would hide the curves
_LANE = 17


class _Bar(NamedTuple):
    spec: str
    left: float
    right: float
    ends: bool  # before the run does
    lane: int
    words: str  # empty where there is no room for them
    words_at: float


class FaultMarks:
    """Faults share a lane where their names fit. Those that fit in none share the last, with no names."""

    def __init__(self, runs: list[Run], like: Chart) -> None:
        """The charts to draw on have the width and the x axis of `like`."""
        faults = sorted(
            (one["first"], one["last"], f"{run.name}: " * (len(runs) > 1) + one["spec"], run.iterations)
            for run in runs
            for one in run.summary.get("faults", ())
        )
        self._bars: list[_Bar] = []
        taken_to = [-1.0] * (_MOST_LANES - 1)
        for first, last, spec, iterations in faults:
            left = like.x(first)
            right = max(like.x(last), left + 3)
            words = cut(spec, 56)
            at = _fitting(like, left, words)
            lane = next((lane for lane, end in enumerate(taken_to) if end < at), len(taken_to))
            if named := lane < len(taken_to):
                taken_to[lane] = max(right, at + 1.1 * LETTER * len(words))
            self._bars.append(_Bar(spec, left, right, last < iterations, lane, words * named, at))
        self.height = _LANE * max((bar.lane + 1 for bar in self._bars), default=0)

    def draw(self, chart: Chart) -> None:
        self.draw_lines(chart, from_bars=True)
        for bar in self._bars:
            chart.add(path(box(bar.left, _y(bar), bar.right, _y(bar) + 3), bar.spec, fill=ALARM))
        labels = [bar for bar in self._bars if bar.words]
        if rest := [bar for bar in self._bars if not bar.words]:
            words = f"{len(rest)} more faults" if rest[1:] else cut(rest[0].spec, 56)
            labels.append(rest[0]._replace(words=words, words_at=_fitting(chart, rest[0].left, words)))
        chart.add(
            *(text(bar.words_at, _y(bar) - 3, bar.words, "start", **{"class": "fault"}) for bar in labels)
        )

    def draw_lines(self, chart: Chart, from_bars: bool = False) -> None:
        paint = {"stroke": ALARM, "opacity": 0.7 if len(self._bars) <= _MOST_BOLD_LINES else 0.25}
        for bar in self._bars:
            top = _y(bar) if from_bars else chart.top
            chart.add(path(f"M{bar.left:.1f} {top}V{chart.bottom}", **paint))
            if bar.ends:
                chart.add(path(f"M{bar.right:.1f} {top}V{chart.bottom}", stroke_dasharray="2 3", **paint))


def _y(bar: _Bar) -> int:
    return 18 + bar.lane * _LANE


def _fitting(chart: Chart, left: float, words: str) -> float:
    """Where these words start, if they are to stay inside the chart."""
    return max(min(left, chart.width - 1.1 * LETTER * len(words)), 0)
