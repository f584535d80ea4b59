"""The paper's Figures 2 to 8: the cases that each needs, and its curves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from airbed.results.intervals import Estimate, estimate
from airbed.studies.paper import cases as c
from airbed.studies.paper.cases import Case, MeasuredCases
from airbed.studies.plots import PERFECT_CSI, Panel, Series
from airlink.arrays import Real

_SUM_RATE = ("sum_rate", "Mean sum rate (bps/Hz)")
_ITERATION = ("iteration", "Bi-directional training iterations")
_SETTLED = (
    f"After {c.ITERATIONS} iterations; Local MMSE after {c.SETTLED_AFTER[c.LOCAL]} and "
    f"Centralized-iterative after {c.SETTLED_AFTER[c.ITERATIVE]}, as they settle early."
)
_PAPER = [Case(scheme) for scheme in c.SCHEMES]
_PERFECT = [Case(scheme, perfect_csi=True) for scheme in (c.OTA, c.CENTRALIZED)]
_OVERHEAD = [Case(scheme) for scheme in (c.OTA, c.CENTRALIZED, c.RESIDUAL)]
_BLOCKS = {"T = 1 frame": 1, "T = 3 frames": 3, "T = 5 frames": 5, "T = ∞ (no overhead)": math.inf}


@dataclass(frozen=True)
class Figure:
    title: str
    x: tuple[str, str]  # the CSV's column, and the axis label
    y: tuple[str, str]
    cases: Sequence[Case]
    panels: Callable[[MeasuredCases], list[Panel]]
    note: str = ""


def _curve(case: Case, rates: Callable[..., Real]) -> Series:
    x = range(c.ITERATIONS + 1)
    variant = PERFECT_CSI if case.perfect_csi else ""
    return Series(case.scheme, x, [estimate(rates(i, case=case)) for i in x], variant)


def _convergence(data: MeasuredCases) -> list[Panel]:
    return [Panel([_curve(case, data.after) for case in _PAPER + _PERFECT])]


def _distribution(data: MeasuredCases) -> list[Panel]:
    rates = {case.scheme: data.results[case].arrays["ue_rates"] for case in _PAPER}
    highest = max(float(np.quantile(each, 0.995)) for each in rates.values())
    x = [step / 4 for step in range(4 * math.ceil(highest) + 1)]

    def share(ue_rates: Real, rate: float) -> Estimate:
        return Estimate(*np.clip(estimate((ue_rates <= rate).mean(axis=1)), 0, 1).tolist())

    return [Panel([Series(scheme, x, [share(each, rate) for rate in x]) for scheme, each in rates.items()])]


def _overhead(data: MeasuredCases) -> list[Panel]:
    return [
        Panel([_curve(case, partial(data.effective, frames=frames)) for case in _OVERHEAD], title)
        for title, frames in _BLOCKS.items()
    ]


def _against(
    title: str, field: str, values: Sequence[Any], x: tuple[str, str], note: str, *, early: bool = False
) -> Figure:
    """Every scheme's sum rate against one field of the case. `early` adds a panel after a few iterations."""
    lines = {scheme: [Case(scheme, **{field: value}) for value in values] for scheme in c.SCHEMES}

    def series(rates: Callable[[Case], Real]) -> list[Series]:
        return [Series(s, values, [estimate(rates(case)) for case in cases]) for s, cases in lines.items()]

    def panels(data: MeasuredCases) -> list[Panel]:
        if not early:
            return [Panel(series(data.settled))]
        return [
            Panel(series(data.settled), "(a) after convergence"),
            Panel(series(partial(data.after, c.EARLY)), f"(b) after {c.EARLY} iterations"),
        ]

    return Figure(title, x, _SUM_RATE, [case for cases in lines.values() for case in cases], panels, note)


FIGURES = {
    2: Figure("Sum rate during training", _ITERATION, _SUM_RATE, _PAPER + _PERFECT, _convergence),
    3: Figure(
        "Distribution of the UEs' rates",
        ("ue_rate", "Rate of one UE (bps/Hz)"),
        ("cdf", "Share of UEs at or below that rate"),
        _PAPER,
        _distribution,
        f"After {c.ITERATIONS} iterations.",
    ),
    4: Figure(
        "Sum rate less the training overhead, in a block of T frames",
        _ITERATION,
        ("effective_sum_rate", "Effective sum rate (bps/Hz)"),
        _OVERHEAD,
        _overhead,
        "An iteration takes 14/3 of a frame's 1,120 symbols. Centralized is charged no overhead.",
    ),
    5: _against(
        "Sum rate against the number of UEs", "ues", c.UES, ("ues", "UEs, K"), f"(a) {_SETTLED}", early=True
    ),
    6: _against(
        "Sum rate against the BSs' antennas",
        "antennas",
        c.ANTENNAS,
        ("bs_antennas", "Antennas at each BS, M"),
        _SETTLED,
    ),
    7: _against(
        "Sum rate against noise",
        "noise_dbm",
        c.NOISES_DBM,
        ("noise_dbm", "Noise power at the BSs and the UEs (dBm)"),
        _SETTLED,
    ),
    8: _against(
        "Sum rate with non-orthogonal random pilots",
        "random_pilot_length",
        c.PILOT_LENGTHS,
        ("pilot_length", "Pilot length τ (symbols)"),
        f"After {c.ITERATIONS} iterations.",
    ),
}
