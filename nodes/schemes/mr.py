"""Maximum-ratio precoding, as in "Foundations of User-Centric Cell-Free Massive MIMO".

That book is by Demir, Björnson and Sanguinetti (2021). Each BS sends along its own MMSE estimates.
"""

import numpy as np

from nodes.scheme import DL, BaseStation, Complex, Heard, Real, Scheme
from nodes.schemes.parts.clusters import Cluster, check_normalise, precode


def directions(h: Complex, cluster: Cluster) -> Complex:
    return h


def mean_energy(cluster: Cluster) -> Real:
    mean: Real = np.linalg.trace(cluster.estimator.known).real  # E‖ĥ‖² = tr(R − C)
    return mean


class BS(BaseStation):
    def start(self, heard: Heard) -> None:
        self.W = precode(self, heard.Y["sounding"], directions, self.setup.options["normalise"], mean_energy)


SCHEME = Scheme(
    name="mr",
    summary="The cell-free book's maximum ratio: each BS sends along its own estimates",
    bs=BS,
    iteration=(DL,),
    options={"normalise": "drop"},
    streams=True,
    reuse=True,
    statistics=True,
    check=check_normalise,
)
