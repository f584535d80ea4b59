"""Local partial MMSE precoding, as in "Foundations of User-Centric Cell-Free Massive MIMO".

That book is by Demir, Björnson and Sanguinetti (2021). Each BS suppresses the interference among the UEs
that it serves, as far as its own estimates allow.
"""

import numpy as np

from nodes.clusters import Cluster, ClusterStation
from nodes.maths import herm
from nodes.scheme import DL, Complex, Scheme


class BS(ClusterStation):
    def directions(self, h: Complex, cluster: Cluster) -> Complex:
        # w = (Σ ρ_i (ĥ_i ĥ_iᴴ + C_i) + σ²I)⁻¹ ĥ, summed over the cluster.
        errors = (cluster.powers[:, None, None] * cluster.estimator.C).sum(axis=1)
        heard = (h * cluster.powers) @ herm(h)
        noise = self.setup.bs_noise + 1e-13 * np.linalg.trace(heard).real  # never lost in rounding
        return np.linalg.solve(heard + errors + noise[:, None, None] * np.eye(self.M), h)


SCHEME = Scheme(
    name="lp-mmse",
    summary="The cell-free book's local partial MMSE: each BS precodes for its own cluster",
    bs=BS,
    iteration=(DL,),
    options={"normalise": "drop"},
    streams=True,
    reuse=True,
    statistics=True,
)
