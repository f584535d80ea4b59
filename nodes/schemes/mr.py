"""Maximum-ratio precoding and combining, as in "Foundations of User-Centric Cell-Free Massive MIMO".

That book is by Demir, Björnson and Sanguinetti (2021). Each BS sends along its own MMSE estimates.
"""

import numpy as np

from nodes.scheme import DL, BaseStation, Complex, Heard, Outgoing, PublicSettings, Real, Scheme

from .parts import lsfd
from .parts.clusters import Cluster, check_normalise, design
from .parts.sounded import OneAntennaUE, check_pilots


def directions(h: Complex, cluster: Cluster) -> Complex:
    return h


def mean_energy(cluster: Cluster) -> Real:
    mean: Real = np.linalg.trace(cluster.estimator.known).real  # E‖ĥ‖² = tr(R − C)
    return mean


class BS(BaseStation):
    shares_batches = True

    def prepare(self) -> None:
        self.V = np.zeros_like(self.W)

    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        return lsfd.statistics(self, phase, directions)

    def start(self, heard: Heard) -> None:
        self.W, V = design(
            self, heard.Y["sounding"], directions, self.setup.options["normalise"], mean_energy
        )
        self.V = lsfd.weighted(self, V)


def check(setup: PublicSettings) -> str | None:
    return check_pilots(setup) or check_normalise(setup)


SCHEME = Scheme(
    name="mr",
    summary="The cell-free book's maximum ratio: each BS sends along its own estimates",
    bs=BS,
    ue=OneAntennaUE,
    cpu=lsfd.CPU,
    planning=lsfd.PLANNING,
    iteration=(DL,),
    options={"normalise": "drop", "lsfd": False},
    streams=True,
    reuse=True,
    statistics=True,
    check=check,
)
