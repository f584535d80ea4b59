"""What the paper says of each figure, beside what was measured. Each kind of statement has one tolerance."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from airbed.results.intervals import estimate
from airbed.studies.paper import figures as c
from airbed.studies.paper.figures import BACKHAUL, CENTRALIZED, ITERATIVE, LOCAL, OTA, Case, MeasuredCases
from airlink.arrays import Real

REPRODUCED = "reproduced"
NOT_REPRODUCED = "not reproduced"
UNDECIDED = "undecided"

ABOUT = 0.10  # "about X": this share of X either way
SAME = 0.05  # "nearly the same": this share of the second rate
CONSTANT = 0.10  # "roughly constant": this share of the mean either way
PROBABILITY = 0.05
BEST_ITERATIONS = 2


class Judgement(NamedTuple):
    word: str
    rule: str


def holds(condition: bool, rule: str) -> Judgement:
    return Judgement(REPRODUCED if condition else NOT_REPRODUCED, rule)


def about(gain: float, claimed: float) -> Judgement:
    low, high = claimed * (1 - ABOUT), claimed * (1 + ABOUT)
    return holds(low <= gain <= high, f"gain of {low:.1%} to {high:.1%}")


def within(value: float, claimed: float, tolerance: float) -> Judgement:
    return holds(abs(value - claimed) <= tolerance + 1e-12, f"{claimed:g} ± {tolerance:g}")


def same(gaps: Iterable[float]) -> Judgement:
    return holds(all(abs(gap) <= SAME for gap in gaps), f"within {SAME:.0%} of each other")


def constant(values: Sequence[float]) -> Judgement:
    mean = float(np.mean(values))
    steady = all(abs(value - mean) <= CONSTANT * abs(mean) for value in values)
    return holds(steady, f"each within {CONSTANT:.0%} of their mean")


def positive(differences: Iterable[Real]) -> Judgement:
    """An ordering. Each difference is taken drop by drop, on the same channels."""
    rule = "95% interval of each difference above 0"
    estimates = [estimate(each) for each in differences]
    if any(each.high <= 0 for each in estimates):
        return Judgement(NOT_REPRODUCED, rule)
    return Judgement(REPRODUCED if all(each.low > 0 for each in estimates) else UNDECIDED, rule)


class Finding(NamedTuple):
    claim: str
    measured: str
    verdict: Judgement


def _gain(rates: Real, baseline: Real) -> float:
    return float(rates.mean() / baseline.mean() - 1)


def _listed(values: Iterable[Real | float], form: str = ".1f") -> str:
    return ", ".join(format(float(np.mean(value)), form) for value in values)


def _rates_at(rates: Iterable[Real], name: str, places: Sequence[int], form: str = ".1f") -> str:
    return f"{_listed(rates, form)} bps/Hz at {name} = {_listed(places, 'g')}"


def _steps(rates: Sequence[Real]) -> list[Real]:
    return [later - earlier for earlier, later in pairwise(rates)]


def _figure_2(data: MeasuredCases) -> Iterator[Finding]:
    ota = Case(OTA)
    for iteration, when, claimed in ((c.EARLY, "5 iterations", 0.55), (c.ITERATIONS, "convergence", 0.90)):
        gain = _gain(data.after(iteration, ota), data.after(iteration, Case(LOCAL)))
        yield Finding(
            f"OTA gains about {claimed:.0%} over Local MMSE after {when}",
            f"gain of {gain:.1%}",
            about(gain, claimed),
        )
    goal = data.settled(Case(CENTRALIZED)).mean()
    reached = [i for i in range(c.ITERATIONS + 1) if data.after(i, ota).mean() >= goal]
    yield Finding(
        "OTA reaches Centralized within 14 iterations",
        f"at iteration {reached[0]}" if reached else f"not in {c.ITERATIONS} iterations",
        holds(bool(reached) and reached[0] <= 14, "at most 14"),
    )
    early = data.after(c.EARLY, ota), data.after(c.EARLY, Case(BACKHAUL))
    yield Finding(
        "OTA and backhaul are nearly the same after 5 iterations",
        f"{early[0].mean():.1f} and {early[1].mean():.1f} bps/Hz",
        same([_gain(*early)]),
    )
    best = data.after(c.ITERATIONS, Case(ITERATIVE))
    others = {s: data.after(c.ITERATIONS, Case(s)) for s in (OTA, BACKHAUL, LOCAL, CENTRALIZED)}
    rival = max(others, key=lambda scheme: others[scheme].mean())
    yield Finding(
        "Centralized-iterative is the best of the paper's schemes with estimated CSI",
        f"{best.mean():.1f} bps/Hz, against {others[rival].mean():.1f} for {rival}",
        positive(best - other for other in others.values()),
    )


def _figure_3(data: MeasuredCases) -> Iterator[Finding]:
    for scheme, name, claimed in ((OTA, "OTA", 0.98), (CENTRALIZED, "Centralized", 0.6)):
        share = float((data.results[Case(scheme)].arrays["ue_rates"] > 10).mean())
        yield Finding(
            f"With {name}, a UE exceeds 10 bps/Hz with probability {claimed}",
            f"{share:.3f}",
            within(share, claimed, PROBABILITY),
        )


def _figure_4(data: MeasuredCases) -> Iterator[Finding]:
    def peak(frames: int) -> int:
        return max(range(c.ITERATIONS + 1), key=lambda i: data.effective(i, frames, Case(OTA)).mean())

    yield Finding(
        "At T = 1, OTA's best number of iterations is 19", str(peak(1)), within(peak(1), 19, BEST_ITERATIONS)
    )
    ota = data.effective(peak(3), 3, Case(OTA))
    centralized = data.settled(Case(CENTRALIZED))
    yield Finding(
        "At T = 3, OTA still beats Centralized",
        f"{ota.mean():.1f} against {centralized.mean():.1f} bps/Hz",
        positive([ota - centralized]),
    )


def _figure_5(data: MeasuredCases) -> Iterator[Finding]:
    def lead(over: str) -> list[Real]:
        return [data.settled(Case(OTA, ues=K)) - data.settled(Case(over, ues=K)) for K in c.UES]

    def early_gains(over: str) -> list[float]:
        return [_gain(*(data.after(c.EARLY, Case(scheme, ues=K)) for scheme in (OTA, over))) for K in c.UES]

    yield Finding(
        "(a) OTA's gain over Local MMSE grows with K",
        f"gain of {_rates_at(lead(LOCAL), 'K', c.UES)}",
        positive(_steps(lead(LOCAL))),
    )
    yield Finding(
        "(a) OTA beats Centralized at every K",
        f"lead of {_rates_at(lead(CENTRALIZED), 'K', c.UES, '+.1f')}",
        positive(lead(CENTRALIZED)),
    )
    places = f"at K = {_listed(c.UES, 'g')}"
    gaps = early_gains(BACKHAUL)
    gains = early_gains(LOCAL)
    yield Finding(
        "(b) After 5 iterations, the gap between OTA and backhaul is very small",
        f"lead of {_listed(gaps, '+.1%')} {places}",
        same(gaps),
    )
    nearest = about(min(gains, key=lambda gain: abs(gain - 0.90)), 0.90)  # the paper names no K
    yield Finding(
        "(b) After 5 iterations, OTA gains about 90% over Local MMSE",
        f"gain of {_listed(gains, '.1%')} {places}",
        nearest._replace(rule=f"{nearest.rule} at some K"),
    )


def _figure_6(data: MeasuredCases) -> Iterator[Finding]:
    gains = [data.settled(Case(OTA, antennas=M)) - data.settled(Case(LOCAL, antennas=M)) for M in c.ANTENNAS]
    yield Finding(
        "OTA's gain over Local MMSE is roughly constant in M",
        f"gain of {_rates_at(gains, 'M', c.ANTENNAS)}",
        constant([float(gain.mean()) for gain in gains]),
    )


def _figure_7(data: MeasuredCases) -> Iterator[Finding]:
    local = [data.settled(Case(LOCAL, noise_dbm=noise)) for noise in c.NOISES_DBM]
    yield Finding(
        "Local MMSE is roughly constant in the noise power",
        f"{_rates_at(local, 'noise', c.NOISES_DBM)} dBm",
        constant([float(rates.mean()) for rates in local]),
    )
    for claim, winner, loser, noises in (
        ("OTA beats Centralized down to -110 dBm", OTA, CENTRALIZED, [n for n in c.NOISES_DBM if n >= -110]),
        ("Centralized beats OTA below -110 dBm", CENTRALIZED, OTA, [n for n in c.NOISES_DBM if n < -110]),
    ):
        leads = [
            data.settled(Case(winner, noise_dbm=n)) - data.settled(Case(loser, noise_dbm=n)) for n in noises
        ]
        yield Finding(claim, f"lead of {_rates_at(leads, 'noise', noises, '+.1f')} dBm", positive(leads))


def _figure_8(data: MeasuredCases) -> Iterator[Finding]:
    ota, local, centralized = (
        [data.settled(Case(scheme, random_pilot_length=tau)) for tau in c.PILOT_LENGTHS]
        for scheme in (OTA, LOCAL, CENTRALIZED)
    )
    below = [ours - theirs for ours, theirs in zip(local, centralized, strict=True)]
    yield Finding(
        "With random pilots, Centralized falls below Local MMSE",
        f"below by {_rates_at(below, 'τ', c.PILOT_LENGTHS)}",
        positive(below),
    )
    yield Finding(
        "With random pilots, OTA rises with the pilot length",
        _rates_at(ota, "τ", c.PILOT_LENGTHS),
        positive(_steps(ota)),
    )


CLAIMS: dict[int, Callable[[MeasuredCases], Iterator[Finding]]] = {
    2: _figure_2,
    3: _figure_3,
    4: _figure_4,
    5: _figure_5,
    6: _figure_6,
    7: _figure_7,
    8: _figure_8,
}
