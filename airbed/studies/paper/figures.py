"""The paper's Figures 2 to 8: their curves, and the cases behind them.

A case is the paper's set-up, with at most one thing changed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from airbed.config.timing import data_share
from airbed.results.intervals import Estimate, estimate
from airbed.results.metrics import Drops
from airbed.studies.plots import PERFECT_CSI, Panel, Series
from airlink.arrays import Real

OTA = "ota"
RESIDUAL = "ota-residual"
BACKHAUL = "backhaul"
LOCAL = "local-mmse"
CENTRALIZED = "centralized"
ITERATIVE = "centralized-iterative"
SCHEMES = (OTA, BACKHAUL, LOCAL, CENTRALIZED, ITERATIVE, RESIDUAL)

UES = (8, 16, 24, 32)
ANTENNAS = (2, 4, 8, 12)
NOISES_DBM = (-120, -110, -100, -90, -80)
PILOT_LENGTHS = (16, 32, 48, 64)

ITERATIONS = 50
EARLY = 5
SETTLED_AFTER = {LOCAL: 20, ITERATIVE: 10}  # with orthogonal pilots; random ones take longer
_SUM_RATE = ("sum_rate", "Mean sum rate (bps/Hz)")
_ITERATION = ("iteration", "Bi-directional training iterations")
_SETTLED = (
    f"After {ITERATIONS} iterations; Local MMSE after {SETTLED_AFTER[LOCAL]} and "
    f"Centralized-iterative after {SETTLED_AFTER[ITERATIVE]}, as they settle early."
)
_BLOCKS = {"T = 1 frame": 1, "T = 3 frames": 3, "T = 5 frames": 5, "T = ∞ (no overhead)": math.inf}


@dataclass(frozen=True)
class Case:
    scheme: str
    ues: int = 16
    antennas: int = 4
    noise_dbm: int = -95
    random_pilot_length: int | None = None
    perfect_csi: bool = False

    @property
    def settled(self) -> int:
        """The iteration that stands for "after convergence" in Figures 5 to 8."""
        if self.scheme == CENTRALIZED:
            return 1
        return ITERATIONS if self.random_pilot_length else SETTLED_AFTER.get(self.scheme, ITERATIONS)

    @property
    def settings(self) -> dict[str, Any]:
        whole_curve = self == Case(self.scheme, perfect_csi=self.perfect_csi) and self.scheme != CENTRALIZED
        return {
            "network.ues": self.ues,
            "network.bs_antennas": self.antennas,
            "network.bs_noise_dbm": self.noise_dbm,
            "network.ue_noise_dbm": self.noise_dbm,
            "training.scheme": self.scheme,
            "training.iterations": ITERATIONS if whole_curve else self.settled,
            "training.pilots": "random" if self.random_pilot_length else "orthogonal",
            "training.pilot_length": self.random_pilot_length,
            "training.csi": "perfect" if self.perfect_csi else "estimated",
        }


@dataclass(frozen=True)
class MeasuredCases:
    """The measured cases. Each method gives one sum rate per drop, in bps/Hz."""

    results: Mapping[Case, Drops]

    def after(self, iteration: int, case: Case) -> Real:
        rates = self.results[case].sum_rates
        return rates[:, -1 if case.scheme == CENTRALIZED else iteration]

    def settled(self, case: Case) -> Real:
        return self.after(case.settled, case)

    def effective(self, iteration: int, frames: float, case: Case) -> Real:
        """Less the time spent on training in a block of frames. Centralized has no iterations to pay for."""
        spent = 0 if case.scheme == CENTRALIZED else iteration
        rates = self.after(iteration, case)
        return rates * data_share(np.full_like(rates, spent), frames, self.results[case].phases)


_PAPER = [Case(scheme) for scheme in SCHEMES]
_PERFECT = [Case(scheme, perfect_csi=True) for scheme in (OTA, CENTRALIZED)]
_OVERHEAD = [Case(scheme) for scheme in (OTA, CENTRALIZED, RESIDUAL)]


@dataclass(frozen=True)
class Figure:
    title: str
    x: tuple[str, str]  # the CSV's column, and the axis label
    y: tuple[str, str]
    cases: Sequence[Case]
    panels: Callable[[MeasuredCases], list[Panel]]
    note: str = ""


def _curve(case: Case, rates: Callable[..., Real]) -> Series:
    x = range(ITERATIONS + 1)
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
    lines = {scheme: [Case(scheme, **{field: value}) for value in values] for scheme in SCHEMES}

    def series(rates: Callable[[Case], Real]) -> list[Series]:
        return [Series(s, values, [estimate(rates(case)) for case in cases]) for s, cases in lines.items()]

    def panels(data: MeasuredCases) -> list[Panel]:
        if not early:
            return [Panel(series(data.settled))]
        return [
            Panel(series(data.settled), "(a) after convergence"),
            Panel(series(partial(data.after, EARLY)), f"(b) after {EARLY} iterations"),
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
        f"After {ITERATIONS} iterations.",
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
        "Sum rate against the number of UEs", "ues", UES, ("ues", "UEs, K"), f"(a) {_SETTLED}", early=True
    ),
    6: _against(
        "Sum rate against the BSs' antennas",
        "antennas",
        ANTENNAS,
        ("bs_antennas", "Antennas at each BS, M"),
        _SETTLED,
    ),
    7: _against(
        "Sum rate against noise",
        "noise_dbm",
        NOISES_DBM,
        ("noise_dbm", "Noise power at the BSs and the UEs (dBm)"),
        _SETTLED,
    ),
    8: _against(
        "Sum rate with non-orthogonal random pilots",
        "random_pilot_length",
        PILOT_LENGTHS,
        ("pilot_length", "Pilot length τ (symbols)"),
        f"After {ITERATIONS} iterations.",
    ),
}
