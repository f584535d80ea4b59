"""A slip that anyone can make: a norm with no axis, so a drop's result depends on its batch."""

import numpy as np

from nodes.scheme import DL, UL1, BaseStation, Scheme


class BS(BaseStation):
    def start(self, heard):
        W = heard.Y["sounding"] @ self.P
        self.W = W * np.sqrt(self.power) / np.linalg.norm(W)


SCHEME = Scheme(name="mix-drops", bs=BS, iteration=(DL, UL1), percentile=100)
