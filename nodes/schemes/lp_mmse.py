"""Local partial MMSE, as in "Foundations of User-Centric Cell-Free Massive MIMO".

That book is by Demir, Björnson and Sanguinetti (2021). Each BS suppresses the interference among the UEs
that it serves, as far as its own estimates allow.
"""

import numpy as np

from nodes.maths import herm
from nodes.scheme import DL, BaseStation, Complex, Heard, Outgoing, PublicSettings, Scheme

from .parts import lsfd
from .parts.clusters import Cluster, check_normalise, design
from .parts.sounded import OneAntennaUE, check_pilots


def directions(h: Complex, cluster: Cluster) -> Complex:
    """w = (Σ ρ_i (ĥ_i ĥ_iᴴ + C_i) + σ²I)⁻¹ ĥ, with the sum over the cluster."""
    A = (h * cluster.powers) @ herm(h) + (cluster.powers[:, None, None] * cluster.estimator.C).sum(axis=1)
    noise = np.maximum(cluster.noise, 1e-13 * np.linalg.trace(A).real)  # so that rounding cannot lose it
    return np.linalg.solve(A + noise[:, None, None] * np.eye(h.shape[1]), h)


class BS(BaseStation):
    shares_batches = True

    def prepare(self) -> None:
        self.V = np.zeros_like(self.W)

    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        return lsfd.statistics(self, phase, directions)

    def start(self, heard: Heard) -> None:
        self.W, V = design(self, heard.Y["sounding"], directions, self.setup.options["normalise"])
        self.V = lsfd.weighted(self, V)


def check(setup: PublicSettings) -> str | None:
    return check_pilots(setup) or check_normalise(setup)


SCHEME = Scheme(
    name="lp-mmse",
    summary="The cell-free book's local partial MMSE: each BS precodes for its own cluster",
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
