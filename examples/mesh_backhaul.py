"""A scheme with a backhaul: each BS tells every other BS what its precoder does to the UEs.

Run it with:  airbed run --scheme examples/mesh_backhaul.py --bs 9 --ues 6 --audit
"""

import numpy as np

from nodes.maths import herm, solve_bounded
from nodes.scheme import DL, UL1, BaseStation, LimitedUE, Scheme, backhaul


class BS(BaseStation):
    def backhaul(self, phase, heard):
        term = herm(heard.unscaled("ul1")) @ self.W  # [D, τ, K]
        return {f"bs-{other}": term for other in range(self.setup.bs) if other != self.index}

    def update(self, heard):
        # A message can be lost or late, so add up the terms that did arrive.
        others = sum(heard.backhaul.get("terms", {}).values())
        Y1, A = self.covariance(heard)
        R = Y1 @ (self.P * np.sqrt(self.weights) - others) / self.tau
        step = self.setup.step or 0.1
        self.W = (1 - step) * self.W + step * solve_bounded(A, R, self.power)


SCHEME = Scheme(
    name="mesh-backhaul",
    summary="Cross terms go from each BS to every other",
    bs=BS,
    ue=LimitedUE,
    iteration=(DL, UL1, backhaul("terms", sender="bs")),
)
