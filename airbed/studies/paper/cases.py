"""The points behind the paper's figures: its set-up, with at most one thing changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from airbed.config.timing import data_share
from airbed.results.metrics import Drops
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
