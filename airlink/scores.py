"""The one table of scores.

The air computes most from the true channel and a `Design`, each time that the UEs feed back v. A score of the
last iteration is a file with a function `score(batch)`, as a user's is. The rest follows from a score's entry
in SCORES: the air's reports, results.npz, the audit, and a metric for its total, in `airbed.results.metrics`.
A user's array gets such an entry from `users_score`.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, ratio
from airlink.retired import Retired
from airlink.settings import PublicSettings

LEAST_REALISATIONS = 10  # with these, the jackknife leaves a hardening bound about 1% off
_UNDERFLOW = 1e-250  # a mean of smaller powers may have lost its terms


class Design(NamedTuple):
    """The precoders and combiners of all nodes, stacked. V and x are None unless the uplink is scored."""

    W: Complex
    v: Complex
    V: Complex | None = None
    x: Complex | None = None


@dataclass(frozen=True)
class ByIteration:
    """The air gives the score itself, and every iteration's is kept."""

    axes = ("drop", "iteration", "ue")
    samples = "drops"


@dataclass(frozen=True)
class AtTheEnd:
    """A file's function gives it, when a batch has ended."""

    axes: tuple[str, ...] = ("drop", "ue")  # or only the drop

    samples = "drops"


@dataclass(frozen=True)
class BySetup:
    """The air gives terms. Those of the last iteration are averaged over each set-up's realisations."""

    terms: str  # their name in a batch's results, as a batch can end within a set-up
    from_means: Callable[[Real], Real]  # from [·, ue, …] to [·, ue]

    axes = ("setup", "ue")
    samples = "set-ups"

    def jackknife(self, terms: Real) -> Real:
        """[set-up, ue], from terms [set-up, n, ue, …]. Sample means alone would give too high a score.

        That excess falls as 1/n. So n times the score, less n − 1 times its mean with one realisation left
        out, is rid of it. A score near zero can come out below zero, and is then zero.
        """
        n = terms.shape[1]
        others = np.zeros_like(terms)  # not the sum less one term, as that term may dwarf the rest
        others[:, 1:] += terms[:, :-1].cumsum(axis=1)
        others[:, :-1] += terms[:, :0:-1].cumsum(axis=1)[:, ::-1]
        whole = self.from_means(terms.mean(axis=1))
        excess = (self.from_means(others / (n - 1)) - whole[:, None]).mean(axis=1)
        scores: Real = np.maximum(whole - (n - 1) * excess, 0)
        return scores


@dataclass(frozen=True, kw_only=True)
class Score:
    name: str  # of its array in results.npz and in exports
    total: str  # of its total over the UEs, in summary.json and sweep.csv
    label: str  # of that total, in tables
    unit: str
    gathering: ByIteration | BySetup | AtTheEnd
    field: str = ""  # of the air's `PhaseReport`. Recordings hold it, so it must never change.
    compute: Callable[[Any, Design], Real] | None = None  # [drop, ue, …], from the air's `Scorer`
    asked_by: str = ""  # its name in score.extra; without one, every run that can have it does
    unfit: Callable[[PublicSettings], str | None] = lambda setup: None  # why it is not for such a network
    digits: str = ".1f"
    uplink: bool = False  # only a run that scores the uplink has it
    users: bool = False  # it comes from a user's file, and so is of neither link

    @property
    def kept_as(self) -> str:
        """The name of its array in a batch's results, which has a leading axis of drops."""
        return self.gathering.terms if isinstance(self.gathering, BySetup) else self.name

    @property
    def curves(self) -> str:
        """The name of its totals [drop, iteration], where only those are kept."""
        return f"{self.total}_curves" if self.total.endswith("s") else f"{self.total}s"

    def is_due(self, setup: PublicSettings) -> bool:
        """A score of set-ups means nothing with one realisation each."""
        wanted = setup.uplink or not self.uplink
        return wanted and (not isinstance(self.gathering, BySetup) or setup.realisations > 1)

    def obstacle(self, setup: PublicSettings) -> str | None:
        """Why a run in which it is due cannot have it."""
        few = setup.realisations < LEAST_REALISATIONS and Retired.PLAIN_MEANS not in setup.retired
        if isinstance(self.gathering, BySetup) and few and not self.unfit(setup):
            return f"it needs channel.realisations = {LEAST_REALISATIONS} or more, as fewer give a biased one"
        return self.unfit(setup)

    def gather(
        self, kept: Real, drops: NDArray[np.int64], realisations: int, retired: Collection[Retired] = ()
    ) -> Real:
        """Its array in results.npz, from that of `drops`, which rise. A set-up counts only if it is whole."""
        if not isinstance(self.gathering, BySetup):
            return kept
        terms = _by_setup(kept, drops, realisations)
        if Retired.PLAIN_MEANS in retired:
            return self.gathering.from_means(terms.mean(axis=1))
        return self.gathering.jackknife(terms)

    def final(self, array: Real) -> Real:
        """[drop or set-up, ue], or [drop] for a score of the whole network, at the end of training."""
        return array[:, -1] if "iteration" in self.gathering.axes else array

    def totals(self, array: Real) -> Real:
        """[drop or set-up], at the end of training."""
        totals: Real = self.final(array).sum(axis=-1) if self.by_ue else array
        return totals

    def shown(self, values: Real, prelog: float) -> Real:
        """Its stored values as they are shown. Only those in bps/Hz still lack `score.prelog`."""
        return values * prelog if prelog != 1 and self.unit == RATES.unit else values

    @property
    def by_ue(self) -> bool:
        return "ue" in self.gathering.axes

    @property
    def downlink(self) -> bool:
        return not (self.uplink or self.users)

    @property
    def in_a_sentence(self) -> str:
        as_it_is = self.users or self.label[:2].isupper()
        return self.label if as_it_is else self.label[0].lower() + self.label[1:]


def users_score(name: str, unit: str, by_ue: bool) -> Score:
    """The entry for an array that a user's file has given."""
    return Score(
        name=name,
        total=f"sum_of_{name}" if by_ue else name,
        label=f"{name}, sum over UEs" if by_ue else name,
        unit=unit,
        gathering=AtTheEnd() if by_ue else AtTheEnd(("drop",)),
        digits=".4g",
        users=True,
    )


def _by_setup(kept: Real, drops: NDArray[np.int64], realisations: int) -> Real:
    """[set-up, realisation, …], of the set-ups that are whole."""
    setups = drops // realisations
    whole = np.bincount(setups)[setups] == realisations
    grouped: Real = kept[whole].reshape(-1, realisations, *kept.shape[1:])
    return grouped


def _hardening_bound(means: Real) -> Real:
    """SINR_k = |E g_kk|² / (Σ_j E|g_kj|² − |E g_kk|² + σ²), from the means of `Scorer.hardening_terms`."""
    real, imaginary, total = _by_subcarrier(means)
    signal = real**2 + imaginary**2
    rates: Real = np.log2(1 + signal / (np.maximum(total - signal, 0) + 1)).mean(axis=-1)
    return rates


def _uplink_hardening_bound(means: Real) -> Real:
    """SINR_k = |E g_kk|² / (Σ_j E|g_kj|² − |E g_kk|² + E n_k), from those of `uplink_hardening_terms`."""
    real, imaginary, total = _by_subcarrier(means)
    signal = (real**2 + imaginary**2) * (total > _UNDERFLOW)
    by_stream = np.log2(1 + ratio(signal, total - signal)).mean(axis=-1)
    rates: Real = by_stream.sum(axis=-1)
    return rates


def _by_subcarrier(terms: Real) -> Real:
    """[3, …, F], from a last axis that has the three terms of each subcarrier in turn."""
    return np.moveaxis(terms.reshape(*terms.shape[:-1], terms.shape[-1] // 3, 3), -1, 0)


def _several_antennas(setup: PublicSettings) -> str | None:
    return "that bound is for UEs with one antenna" if max(setup.ue_antennas) > 1 else None


RATES = Score(
    name="rates",
    total="sum_rate",
    label="Sum rate",
    unit="bps/Hz",
    field="rates",
    compute=lambda scorer, design: scorer.rates(design),
    gathering=ByIteration(),
)
UPLINK_RATES = Score(
    name="uplink_rates",
    total="uplink_sum_rate",
    label="Uplink sum rate",
    unit="bps/Hz",
    field="uplink_rates",
    compute=lambda scorer, design: scorer.uplink_rates(design),
    gathering=ByIteration(),
    uplink=True,
)
ESTIMATED = Score(
    name="uplink_estimated_rates",
    total="uplink_estimated_sum_rate",
    label="Uplink given the estimates",
    unit="bps/Hz",
    gathering=AtTheEnd(),
    asked_by="estimated",
    uplink=True,
)
# Every run has RATES. These stand beside it.
FURTHER_SCORES = (
    Score(
        name="hardening_rates",
        total="hardening_sum_rate",
        label="Hardening bound",
        unit="bps/Hz",
        field="hardening",
        compute=lambda scorer, design: scorer.hardening_terms(design),
        gathering=BySetup("hardening_terms", _hardening_bound),
        unfit=_several_antennas,
    ),
    UPLINK_RATES,
    Score(
        name="uplink_hardening_rates",
        total="uplink_hardening_sum_rate",
        label="Uplink hardening bound",
        unit="bps/Hz",
        field="uplink_hardening",
        compute=lambda scorer, design: scorer.uplink_hardening_terms(design),
        gathering=BySetup("uplink_hardening_terms", _uplink_hardening_bound),
        uplink=True,
    ),
    ESTIMATED,
    Score(
        name="throughput_mbps",
        total="sum_throughput_mbps",
        label="NR throughput",
        unit="Mbit/s",
        field="throughput",
        compute=lambda scorer, design: scorer.throughput_mbps(design),
        gathering=ByIteration(),
        asked_by="nr",
    ),
    Score(
        name="uplink_throughput_mbps",
        total="uplink_sum_throughput_mbps",
        label="Uplink NR throughput",
        unit="Mbit/s",
        field="uplink_throughput",
        compute=lambda scorer, design: scorer.uplink_throughput_mbps(design),
        gathering=ByIteration(),
        asked_by="nr",
        uplink=True,
    ),
)
SCORES = (RATES, *FURTHER_SCORES)
BY_NAME = {score.name: score for score in SCORES}
REPORTED_SCORES = tuple(score for score in SCORES if score.field)  # by the air, as training goes
EXTRAS = tuple(dict.fromkeys(score.asked_by for score in SCORES if score.asked_by))


def withheld(setup: PublicSettings) -> Iterator[tuple[Score, str]]:
    """Each score that such a run might be expected to give, and why it does not."""
    for score in SCORES:
        if score.is_due(setup) and (why := score.obstacle(setup)):
            yield score, why
