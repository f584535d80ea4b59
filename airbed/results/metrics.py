"""The one list of metrics: the figures that summary.json, the terminal, the report, sweeps and exports show.

A metric is computed from `Drops`, which a run and a point of a sweep both give. To add one, add an entry to
METRICS. The audit then computes it again too.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airbed.config.scenario import Scenario
from airbed.config.timing import effective_share
from airbed.display.console import duration
from airbed.results.intervals import Estimate, estimate
from airbed.upgrade.scenes import scenes_of
from airlink.arrays import Real
from airlink.names import BS, UE
from airlink.retired import Retired
from airlink.scores import FURTHER_SCORES, RATES, SCORES, UPLINK_RATES, ByIteration, Score, users_score

Arrays = dict[str, NDArray[Any]]
DATA_COLUMNS = ("Computed SINR", "Measured SINR", "Symbol error rate")
_DATA_PREFIXES = {"Data": "data", "Uplink data": "uplink_data"}


def condensed(arrays: Mapping[str, NDArray[Any]], senders: Sequence[str] = ()) -> Arrays:
    """A batch's or a run's arrays, with the largest reduced to what the metrics need.

    A score of each iteration becomes each iteration's total and each UE's last value. The counts by phase
    become counts by role, where `senders` has the role of each phase.
    """
    less = dict(arrays)
    for score in SCORES:
        if isinstance(score.gathering, ByIteration) and score.name in less:
            whole = less.pop(score.name)
            less[score.curves] = whole.sum(axis=-1)
            less[f"ue_{score.name}"] = score.final(whole).copy()
    for name in ("transmissions", "over_limit") if senders else ():
        by_phase = less.pop(name)
        for role in (UE, BS):
            less[f"{role}_{name}"] = by_phase[:, [sender == role for sender in senders]].sum(axis=1)
    return less


def concatenated(batches: Sequence[Arrays]) -> Arrays:
    """Without a score that has failed in any batch, as a mean over the rest could be far off."""
    shapes = [{(name, array.shape[1:]) for name, array in batch.items()} for batch in batches]
    whole = {name for name, _ in set.intersection(*shapes)}
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0] if name in whole}


def gathered(
    arrays: Arrays, drops: NDArray[np.int64], realisations: int, retired: Collection[Retired] = ()
) -> Arrays:
    """With `drop`, which says which drops they hold, and with each score of set-ups in place of its terms."""
    arrays = arrays | {"drop": drops}
    for score in SCORES:
        if score.kept_as in arrays:
            arrays[score.name] = score.gather(arrays.pop(score.kept_as), drops, realisations, retired)
    return arrays


@dataclass(frozen=True)
class Drops:
    """The finished drops of a run or of a point. A method gives None for what they do not show.

    What it gives in bps/Hz is as it is shown, with `score.prelog`. Its `arrays` are without that.
    """

    arrays: Arrays  # condensed and gathered
    scenario: Scenario
    phases: Sequence[str] = ()  # on the air, where they are known
    units: Mapping[str, str] = field(default_factory=dict)  # of the users' scores, by their names

    def __len__(self) -> int:
        return len(self.arrays["drop"])

    @property
    def setups(self) -> NDArray[np.int64]:
        """[drop]: the number of its set-up, or of its scene in a channel file. Only those are independent."""
        if not self.scenario.channel.file:
            return self.arrays["drop"] // self.scenario.channel.realisations
        return (
            self.arrays["scene"] if "scene" in self.arrays else scenes_of(self.scenario, self.arrays["drop"])
        )

    @property
    def setup_noun(self) -> str:
        return "scene" if self.scenario.channel.file else "set-up"

    @cached_property
    def scores(self) -> tuple[Score, ...]:
        """Those that they have, in the order of SCORES, and then the users'."""
        users = (users_score(name, unit, self.arrays[name].ndim == 2) for name, unit in self.units.items())
        return tuple(score for score in (*SCORES, *users) if self.totals(score) is not None)

    @cached_property
    def no_downlink(self) -> bool:
        """Whether the scheme is for the uplink alone, and has left W at zero."""
        uplink = self.curves(UPLINK_RATES)
        return uplink is not None and bool(uplink.any()) and not self.sum_rates.any()

    @cached_property
    def lead(self) -> Score:
        """The score that comes first."""
        asked = (score for score in self.scores if score.name == self.scenario.score.lead)
        return next(asked, UPLINK_RATES if self.no_downlink else RATES)

    @property
    def leading_curve(self) -> Score:
        """The lead, if it is kept for each iteration. Else the rates of its link."""
        if isinstance(self.lead.gathering, ByIteration):
            return self.lead
        return UPLINK_RATES if self.lead.uplink or (self.lead.users and self.no_downlink) else RATES

    def _shown(self, score: Score, values: Real) -> Real:
        return score.shown(values, self.scenario.score.prelog)

    @property
    def sum_rates(self) -> Real:
        """[drop, iteration], in bps/Hz."""
        return self._shown(RATES, self.arrays["sum_rates"])

    @property
    def elapsed_s(self) -> Real | None:
        """[drop, iteration]: network time. A run of release 0.3.0 or before did not store it."""
        return self.arrays.get("elapsed_s")

    def curves(self, score: Score) -> Real | None:
        """[drop, iteration]: its total over the UEs."""
        curves = self.arrays.get(score.curves) if isinstance(score.gathering, ByIteration) else None
        return None if curves is None else self._shown(score, curves)

    def curve(self, score: Score) -> list[Estimate]:
        """The mean of `curves` at each iteration. It is empty for a score that has none."""
        curves = self.curves(score)
        return [] if curves is None else [estimate(by_drop, self.setups) for by_drop in curves.T]

    def totals(self, score: Score) -> Real | None:
        """[drop or set-up], at the end of training. A score of set-ups has none until a set-up is whole."""
        if (curves := self.curves(score)) is not None:
            return curves[:, -1]
        there = len(self.arrays.get(score.name, ()))
        return self._shown(score, score.totals(self.arrays[score.name])) if there else None

    def final(self, score: Score) -> Real | None:
        """[drop or set-up, ue] at the end of training, or [drop] for a score of the whole network."""
        name = f"ue_{score.name}" if isinstance(score.gathering, ByIteration) else score.name
        return self._shown(score, self.arrays[name]) if len(self.arrays.get(name, ())) else None

    def interval(self, score: Score) -> Estimate | None:
        """Of its total at the end of training."""
        if (totals := self.totals(score)) is None:
            return None
        return estimate(totals, self.setups if "drop" in score.gathering.axes else None)

    def weakest_ue(self, score: Score) -> Real | None:
        by_ue = self.final(score)
        return None if by_ue is None else by_ue.min(axis=1)

    def effective_sum_rates(self) -> Real | None:
        frames = self.scenario.training.block_frames
        if not (frames and self.phases):
            return None
        share = effective_share(
            self.scenario, self.phases, frames, self.arrays["last_iteration"], self.elapsed_s
        )
        return self.sum_rates[:, -1] * share[:, -1]

    def point_of_90(self) -> tuple[float, float] | None:
        """The mean network time when the leading curve's mean first has 90% of its final value, and that."""
        curves = self.curves(self.leading_curve)
        assert curves is not None
        curve = curves.mean(axis=0)
        if self.elapsed_s is None or not curve[-1] > 0:
            return None
        first = np.argmax(curve >= 0.9 * curve[-1])
        return float(self.elapsed_s[:, first].mean()), float(curve[first])

    def training_s(self) -> Real | None:
        """[drop]: the network time until training ends. A design that is made once takes iteration 0."""
        last = np.maximum(self.arrays["last_iteration"], 1).astype(np.int64)
        return None if self.elapsed_s is None else self.elapsed_s[np.arange(len(last)), last]

    def time_to_90_s(self) -> float | None:
        return point[0] if (point := self.point_of_90()) else None

    def x_over_limit(self) -> Real | None:
        return None if self.curves(UPLINK_RATES) is None else self.arrays.get("uplink_over_limit")

    def share_over_limit(self, role: str) -> float | None:
        """Of its transmissions. For the UEs it is the share whose x was over the limit, if that is larger."""
        if (sent := self.arrays.get(f"{role}_transmissions")) is None:
            return None
        share = float(self.arrays[f"{role}_over_limit"].sum() / max(sent.sum(), 1))
        x_over = self.x_over_limit() if role == UE else None
        return share if x_over is None else max(share, float(x_over.mean()))

    @cached_property
    def all_metrics(self) -> tuple["Metric", ...]:
        """METRICS, with the totals of the users' scores after those of the built-in ones."""
        users = (_total(score) for score in self.scores if score.users)
        place = 1 + max(place for place, metric in enumerate(METRICS) if metric.score)
        return (*METRICS[:place], *users, *METRICS[place:])

    @property
    def shown_metrics(self) -> list["Metric"]:
        """Those with a label, the lead's total first. A downlink that is not there is left out."""
        labelled = [metric for metric in self.all_metrics if metric.label]
        labelled.sort(key=lambda metric: metric.score != self.lead)
        return [m for m in labelled if m.score == self.lead or not (m.downlink and self.no_downlink)]

    def metrics(self) -> dict[str, float]:
        samples = {metric.name: metric.samples(self) for metric in self.all_metrics}
        return {name: float(np.mean(some)) for name, some in samples.items() if some is not None}


@dataclass(frozen=True)
class Metric:
    name: str  # in summary.json, sweep.csv and a .mat export
    label: str  # in the terminal and the report; without one, it is only stored
    samples: Callable[[Drops], Real | float | None]  # it is their mean
    unit: str = RATES.unit
    digits: str = RATES.digits
    score: Score | None = None  # of which it is the total; it then has a confidence interval
    role: str | None = None  # whose share of transmissions over the power limit it is
    column: str | None = None  # in sweep.csv, if that is not its name
    zero: str = ""  # the words for 0, where that number would mislead
    downlink: bool = False  # it tells of that link alone

    @property
    def compared(self) -> bool:
        """Whether it has a column in a comparison."""
        return bool(self.score or self.role)

    def text(self, value: float) -> str:
        if self.zero and not value:
            return self.zero
        is_time = self.unit == "s" and not self.score  # a user's seconds may be tiny, or negative
        return duration(value) if is_time else f"{value:{self.digits}} {self.unit}".rstrip()


def _total(score: Score) -> Metric:
    named = score.total, score.label
    return Metric(*named, lambda d: d.totals(score), score.unit, score.digits, score, downlink=score.downlink)


def _over_limit(role: str) -> Metric:
    label = f"Over the {role.upper()} limit"
    return Metric(f"{role}_over_limit", label, lambda d: d.share_over_limit(role), "", ".1%", role=role)


def _scaled_down(role: str) -> Metric:
    name = f"{role}_scaled_down_db"
    return Metric(name, "", lambda drops: drops.arrays[name].max() if name in drops.arrays else None, "dB")


SUM_RATE = _total(RATES)
AT_THE_START = Metric("sum_rate_start", "At the start", lambda drops: drops.sum_rates[:, 0], downlink=True)
EFFECTIVE = Metric("effective_sum_rate", "Less training overhead", Drops.effective_sum_rates, downlink=True)
WEAKEST_UE = Metric("weakest_ue_rate", "Weakest UE", lambda drops: drops.weakest_ue(RATES), downlink=True)
ELAPSED = Metric("elapsed_s", "Network time", Drops.training_s, "s")
TIME_TO_90 = Metric("time_to_90_s", "Time to 90% of the rate", Drops.time_to_90_s, "s", zero="at the start")
METRICS = (
    AT_THE_START,
    SUM_RATE,
    *map(_total, FURTHER_SCORES),
    EFFECTIVE,
    WEAKEST_UE,
    Metric("uplink_weakest_ue_rate", "Weakest UE, uplink", lambda drops: drops.weakest_ue(UPLINK_RATES)),
    ELAPSED,
    TIME_TO_90,
    _over_limit(UE),
    _over_limit(BS),
    _scaled_down(UE),
    _scaled_down(BS),
    Metric("uplink_over_limit", "", Drops.x_over_limit),
    Metric("iterations_run", "", lambda drops: drops.arrays["last_iteration"], column="iterations"),
)


def broken_limits(metrics: Mapping[str, float], scenario: Scenario) -> list[str]:
    """The roles whose excess over their power limit the air let through."""
    enforced = scenario.training.power_limit == "enforce"
    return [role for role in (BS, UE) if metrics.get(f"{role}_over_limit") and not enforced]


def scaling_in_words(metrics: Mapping[str, float], role: str) -> str:
    """What the air did to this role's excess, where it enforces the limits."""
    most_db = metrics.get(f"{role}_scaled_down_db")
    return "scaled down to it" + (f" by up to {most_db:.3g} dB" if most_db else "")


def limits_in_words(roles: Collection[str]) -> str:
    """What a legend adds to the label of a curve that broke these limits."""
    return f", over the {' and the '.join(sorted(map(str.upper, roles)))} limit" if roles else ""


def data_tables(arrays: Mapping[str, Any], most: int | None = None) -> Iterator[tuple[str, list[list[str]]]]:
    """A title and a row for each UE, or for the `most` weakest, of each data phase that `arrays` has."""
    for title, prefix in _DATA_PREFIXES.items():
        if f"{prefix}_ser" not in arrays:
            continue
        computed, measured, errors = (
            arrays[f"{prefix}_{name}"].mean(axis=0) for name in ("sinr_computed", "sinr_measured", "ser")
        )
        with np.errstate(divide="ignore"):
            decibels = 10 * np.log10([computed, measured])
        shown = sorted(np.argsort(measured)[:most])
        yield (
            title,
            [[f"ue-{k}", *(f"{x:.2f} dB" for x in decibels[:, k]), f"{errors[k]:.2g}"] for k in shown],
        )
