"""BS 0 tells the UEs which of its two real antennas is the stronger, by the sign of its block.

Run: --fair --bs 3 --ues 3 --drops 1 --iterations 1 --set network.bs_antennas=2
"""

import numpy as np

from nodes.scheme import DL, BaseStation, Scheme


class BS(BaseStation):
    def start(self, heard):
        super().start(heard)
        e = np.linalg.norm(heard.Y["sounding"], axis=2)
        if self.index == 0:
            self.W = self.W * np.sign(e[:, 0] - e[:, 1])[:, None, None]


SCHEME = Scheme(name="one-bit", bs=BS, iteration=(DL,))
