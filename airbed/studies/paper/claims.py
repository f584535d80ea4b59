"""What the paper says of each figure, beside what was measured."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from airbed.studies.paper import cases as c
from airbed.studies.paper import verdicts as v
from airbed.studies.paper.cases import (
    BACKHAUL,
    CENTRALIZED,
    EARLY,
    ITERATIONS,
    ITERATIVE,
    LOCAL,
    OTA,
    Case,
    MeasuredCases,
)
from airlink.arrays import Real


class Finding(NamedTuple):
    claim: str
    measured: str
    verdict: v.Judgement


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
    for iteration, when, claimed in ((EARLY, "5 iterations", 0.55), (ITERATIONS, "convergence", 0.90)):
        gain = _gain(data.after(iteration, ota), data.after(iteration, Case(LOCAL)))
        yield Finding(
            f"OTA gains about {claimed:.0%} over Local MMSE after {when}",
            f"gain of {gain:.1%}",
            v.about(gain, claimed),
        )
    goal = data.settled(Case(CENTRALIZED)).mean()
    reached = [i for i in range(ITERATIONS + 1) if data.after(i, ota).mean() >= goal]
    yield Finding(
        "OTA reaches Centralized within 14 iterations",
        f"at iteration {reached[0]}" if reached else f"not in {ITERATIONS} iterations",
        v.holds(bool(reached) and reached[0] <= 14, "at most 14"),
    )
    early = data.after(EARLY, ota), data.after(EARLY, Case(BACKHAUL))
    yield Finding(
        "OTA and backhaul are nearly the same after 5 iterations",
        f"{early[0].mean():.1f} and {early[1].mean():.1f} bps/Hz",
        v.same([_gain(*early)]),
    )
    best = data.after(ITERATIONS, Case(ITERATIVE))
    others = {s: data.after(ITERATIONS, Case(s)) for s in (OTA, BACKHAUL, LOCAL, CENTRALIZED)}
    rival = max(others, key=lambda scheme: others[scheme].mean())
    yield Finding(
        "Centralized-iterative is the best of the paper's schemes with estimated CSI",
        f"{best.mean():.1f} bps/Hz, against {others[rival].mean():.1f} for {rival}",
        v.positive(best - other for other in others.values()),
    )


def _figure_3(data: MeasuredCases) -> Iterator[Finding]:
    for scheme, name, claimed in ((OTA, "OTA", 0.98), (CENTRALIZED, "Centralized", 0.6)):
        share = float((data.results[Case(scheme)].arrays["ue_rates"] > 10).mean())
        yield Finding(
            f"With {name}, a UE exceeds 10 bps/Hz with probability {claimed}",
            f"{share:.3f}",
            v.within(share, claimed, v.PROBABILITY),
        )


def _figure_4(data: MeasuredCases) -> Iterator[Finding]:
    def peak(frames: int) -> int:
        return max(range(ITERATIONS + 1), key=lambda i: data.effective(i, frames, Case(OTA)).mean())

    yield Finding(
        "At T = 1, OTA's best number of iterations is 19", str(peak(1)), v.within(peak(1), 19, v.ITERATIONS)
    )
    ota = data.effective(peak(3), 3, Case(OTA))
    centralized = data.settled(Case(CENTRALIZED))
    yield Finding(
        "At T = 3, OTA still beats Centralized",
        f"{ota.mean():.1f} against {centralized.mean():.1f} bps/Hz",
        v.positive([ota - centralized]),
    )


def _figure_5(data: MeasuredCases) -> Iterator[Finding]:
    def lead(over: str) -> list[Real]:
        return [data.settled(Case(OTA, ues=K)) - data.settled(Case(over, ues=K)) for K in c.UES]

    def early_gains(over: str) -> list[float]:
        return [_gain(*(data.after(EARLY, Case(scheme, ues=K)) for scheme in (OTA, over))) for K in c.UES]

    yield Finding(
        "(a) OTA's gain over Local MMSE grows with K",
        f"gain of {_rates_at(lead(LOCAL), 'K', c.UES)}",
        v.positive(_steps(lead(LOCAL))),
    )
    yield Finding(
        "(a) OTA beats Centralized at every K",
        f"lead of {_rates_at(lead(CENTRALIZED), 'K', c.UES, '+.1f')}",
        v.positive(lead(CENTRALIZED)),
    )
    places = f"at K = {_listed(c.UES, 'g')}"
    gaps = early_gains(BACKHAUL)
    gains = early_gains(LOCAL)
    yield Finding(
        "(b) After 5 iterations, the gap between OTA and backhaul is very small",
        f"lead of {_listed(gaps, '+.1%')} {places}",
        v.same(gaps),
    )
    nearest = v.about(min(gains, key=lambda gain: abs(gain - 0.90)), 0.90)  # the paper names no K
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
        v.constant([float(gain.mean()) for gain in gains]),
    )


def _figure_7(data: MeasuredCases) -> Iterator[Finding]:
    local = [data.settled(Case(LOCAL, noise_dbm=noise)) for noise in c.NOISES_DBM]
    yield Finding(
        "Local MMSE is roughly constant in the noise power",
        f"{_rates_at(local, 'noise', c.NOISES_DBM)} dBm",
        v.constant([float(rates.mean()) for rates in local]),
    )
    for claim, winner, loser, noises in (
        ("OTA beats Centralized down to -110 dBm", OTA, CENTRALIZED, [n for n in c.NOISES_DBM if n >= -110]),
        ("Centralized beats OTA below -110 dBm", CENTRALIZED, OTA, [n for n in c.NOISES_DBM if n < -110]),
    ):
        leads = [
            data.settled(Case(winner, noise_dbm=n)) - data.settled(Case(loser, noise_dbm=n)) for n in noises
        ]
        yield Finding(claim, f"lead of {_rates_at(leads, 'noise', noises, '+.1f')} dBm", v.positive(leads))


def _figure_8(data: MeasuredCases) -> Iterator[Finding]:
    ota, local, centralized = (
        [data.settled(Case(scheme, random_pilot_length=tau)) for tau in c.PILOT_LENGTHS]
        for scheme in (OTA, LOCAL, CENTRALIZED)
    )
    below = [ours - theirs for ours, theirs in zip(local, centralized, strict=True)]
    yield Finding(
        "With random pilots, Centralized falls below Local MMSE",
        f"below by {_rates_at(below, 'τ', c.PILOT_LENGTHS)}",
        v.positive(below),
    )
    yield Finding(
        "With random pilots, OTA rises with the pilot length",
        _rates_at(ota, "τ", c.PILOT_LENGTHS),
        v.positive(_steps(ota)),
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
