"""A sweep's finished points, and their rows in sweep.csv and curves.csv."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from airbed.config.channel_files import counted
from airbed.display import palette
from airbed.results.intervals import Estimate, estimate
from airbed.results.metrics import EFFECTIVE, ELAPSED, Drops, broken_limits
from airbed.results.summary import bill_of
from airbed.studies.sweeps.grid import Combination, says_how_it_runs
from airbed.studies.sweeps.points import Point, by_the_clock
from airbed.studies.sweeps.scaling import BATCH, WORKERS
from airbed.studies.sweeps.timings import Timed
from airbed.studies.tables import Row, text_of
from airlink.scores import RATES, SCORES, Score
from nodes.loading.catalogue import BUILT_IN

# These columns of sweep.csv follow the varied keys in this order, whatever is added after them.
_FIRST_COLUMNS = (
    *("sum_rate", "ci95_low", "ci95_high", "weakest_ue_rate", "ue_over_limit", "backhaul_bytes_per_drop"),
    *("iterations", "drops", "status", "seed", "point"),
)


@dataclass(frozen=True)
class SpeedUp:
    axis: str
    over: Any  # the axis's first value
    measured: Estimate
    ideal: float | None  # if the workers shared all the work, or a larger batch took no longer


class Measured:
    """A finished combination of a scheme and values."""

    def __init__(self, combination: Combination, point: Point, drops: Drops, timed: Timed | None) -> None:
        self.scheme = combination.scheme
        self.values = combination.values
        self.point = point
        self.drops = drops
        self.timed = timed
        self.speed_up: SpeedUp | None = None
        self.setups = len(set(drops.setups.tolist()))
        self.status = "degraded" if drops.arrays["degraded"].any() else "ok"
        self.bill = bill_of(point.job, drops.arrays)
        self.metrics = drops.metrics()
        self.broke = tuple(broken_limits(self.metrics, drops.scenario))
        self.totals = {
            score: total for score in drops.scores if (total := drops.interval(score))
        }  # at the end
        # Of those, all but the zeros of a downlink that is not there
        self.shown = [m.score for m in drops.shown_metrics if m.score and m.score in self.totals]
        self.intervals = {score.total: total for score, total in self.totals.items()}  # by metric
        if (effective := drops.effective_sum_rates()) is not None:
            self.intervals[EFFECTIVE.name] = estimate(effective, drops.setups)

    def compare(self, base: "Measured", axis: str) -> None:
        """Set its speed-up over the point that has the first value of this axis."""
        assert self.timed and base.timed
        first = base.values[axis]
        ideal = self.values[axis] / first if axis in (WORKERS, BATCH) else None
        self.speed_up = SpeedUp(axis, first, self.timed.speed_up_over(base.timed), ideal)

    @property
    def shown_as(self) -> str:
        """The name that the palette knows it by. A file that could pass for a built-in says what it is."""
        plan = self.point.job.plan
        namesake = Path(self.scheme).stem.replace("_", "-") in BUILT_IN.keys() - {plan.scheme.name}
        mistakable = namesake or plan.scheme.name.endswith(palette.edited(""))
        return f"{self.scheme}: {plan.scheme.name}" if mistakable and not plan.source.trusted else self.scheme

    @cached_property
    def curves(self) -> dict[Score, list[Estimate]]:
        return {score: curve for score in self.drops.scores if (curve := self.drops.curve(score))}

    @property
    def elapsed_s(self) -> list[float]:
        """The mean network time at each iteration."""
        return list(map(float, self.drops.arrays[ELAPSED.name].mean(axis=0)))

    def row(self) -> Row:
        scenario = self.point.job.scenario
        row = self._named() | dict.fromkeys(_FIRST_COLUMNS)
        row |= {
            "drops": len(self.drops),
            "status": self.status,
            "seed": scenario.run.seed,
            "point": self.point.file,
            "power_limit": scenario.training.power_limit,
            "setups": self.setups,
        }
        for metric in (m for m in self.drops.all_metrics if not (m.score and _is_extra(m.score))):
            if metric.name in self.intervals:
                row |= _columns(metric.name, self.intervals[metric.name])
            elif metric.name in self.metrics:
                row[metric.column or metric.name] = self.metrics[metric.name]
        row |= self.timed.columns() if self.timed else {}
        row |= _columns("speed_up", self.speed_up.measured) if self.speed_up else {}
        for name, value in vars(self.bill).items():
            row[f"{name}_per_{'setup' if name == 'planning_bytes' else 'drop'}"] = float(value)
        for score in filter(_is_extra, self.totals):
            row |= _columns(score.total, self.totals[score], score.users)
        return row | self._prelog()

    def curve_rows(self) -> Sequence[Row]:
        rows = [self._named() | {"iteration": n} for n in range(self.drops.sum_rates.shape[1])]
        for n, (row, elapsed_s) in enumerate(zip(rows, self.elapsed_s, strict=True)):
            last = {ELAPSED.name: elapsed_s}
            for score, curve in self.curves.items():
                (last if _is_extra(score) else row).update(_columns(score.total, curve[n]))
            row |= last | self._prelog()
        return rows

    def _prelog(self) -> dict[str, float]:
        prelog = self.drops.scenario.score.prelog
        return {"score.prelog": prelog} if prelog != 1 else {}

    def _named(self) -> dict[str, Any]:
        values = {key: text_of(value) if value is None else value for key, value in self.values.items()}
        return {"scheme": self.scheme, **values}


def _is_extra(score: Score) -> bool:
    """Its columns come last, so that asking for it moves no other."""
    return score.users or bool(score.asked_by)


def _columns(name: str, total: Estimate, users: bool = False) -> dict[str, float]:
    """The interval of `hardening_sum_rate` is in `hardening_ci95_low` and so on. A user's name is whole."""
    prefix = name if users else name.removesuffix(RATES.total)
    return total.columns(name, prefix if prefix != name else f"{prefix}_")


def shown_scores(measured: Sequence[Measured]) -> list[Score]:
    """Those that any point shows: the sweep's lead, the other built-in ones, and the users'."""
    lead = _lead(measured)
    there = dict.fromkeys(score for one in measured for score in one.shown)
    return [score for score in dict.fromkeys((lead, *SCORES, *there)) if score in there]


def leading_curve(measured: Sequence[Measured]) -> Score:
    lead = _lead(measured)
    return _commonest((one.drops.leading_curve for one in measured if one.drops.lead == lead), measured)


def _lead(measured: Sequence[Measured]) -> Score:
    """One that was asked for, if any point has it. Else that of the points' own leads which most can show."""
    drops = [one.drops for one in measured]
    asked = [one.lead for one in drops if one.lead.name == one.scenario.score.lead]
    return _commonest(asked or (one.lead for one in drops), measured)


def _commonest(scores: Iterable[Score], measured: Sequence[Measured]) -> Score:
    """In a tie, the order of the schemes does not decide."""
    return max(
        dict.fromkeys(scores), key=lambda score: (sum(score in one.shown for one in measured), score is RATES)
    )


def basis(measured: Sequence[Measured], intervals: str) -> str:
    """What the figures rest on, and what they include. `intervals` says how those are shown."""
    drops = counted_range([len(one.drops) for one in measured], "drop")
    noun = measured[0].drops.setup_noun
    setups = counted_range([one.setups for one in measured], noun)
    over = f" over {setups}" if any(one.setups < len(one.drops) for one in measured) else ""
    text = f"Means of {drops}, {intervals}{over}."
    if drops == "1 drop":
        text = "One drop."
    elif setups == f"1 {noun}":
        text = f"Means of {drops} of one {noun}, which gives no confidence interval."
    first, *others = {one.drops.scenario.score.prelog for one in measured}
    if first == 1 and not others:
        return text
    factor = "each point's pre-log factor" if others else f"the pre-log factor {first:g}"
    throughputs = any(score.unit != RATES.unit and not score.users for score in shown_scores(measured))
    return f"{text} Rates in {RATES.unit}{' and NR throughputs' * throughputs} include {factor}."


def counted_range(counts: list[int], noun: str) -> str:
    least, most = min(counts), max(counts)
    return f"{least} to {most} {noun}s" if least < most else counted(max(most, 1), noun)


def by_rates(measured: Sequence[Measured]) -> Sequence[Measured]:
    """Without the axes that change no rate, and so with each set of rates once."""
    if any(by_the_clock(one.point.job.plan) for one in measured):
        return measured
    distinct: dict[tuple[str, ...], Measured] = {}
    for one in map(copy, measured):
        one.values = {name: value for name, value in one.values.items() if not says_how_it_runs(name)}
        distinct.setdefault((one.scheme, *map(text_of, one.values.values())), one)
    return list(distinct.values())
