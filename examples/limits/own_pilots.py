"""ota-residual that ignores the scenario's random pilots and uses orthogonal ones. The bill is the same.

Run: --fair --bs 4 --ues 6 --drops 8 --iterations 5
     --set training.pilots=random --set training.pilot_length=6
"""

import dataclasses

import numpy as np

from nodes.schemes import ota_residual as base


class Own:
    def prepare(self):
        self.P = np.exp(-2j * np.pi * np.outer(range(self.tau), range(self.setup.ues)) / self.tau)[None]


class BS(Own, base.BS): ...


class UE(Own, base.UE): ...


SCHEME = dataclasses.replace(base.SCHEME, name="own-pilots", bs=BS, ue=UE)
