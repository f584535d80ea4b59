"""The scheme of one_script.py: maximum ratio, with fractional power control."""

import numpy as np

from nodes.maths import at_power
from nodes.scheme import DL, BaseStation, CentralUnit, Scheme, UserEquipment, backhaul


class BS(BaseStation):
    def backhaul(self, phase, heard):  # in planning: its own row of beta, [1, K]
        return {"cpu": np.linalg.trace(self.R).real / self.M}

    def start(self, heard):  # in each drop
        self.V = self.estimate_channels(heard)
        self.W = at_power(self.V, self.power)


class CPU(CentralUnit):
    def backhaul(self, phase, heard):
        if "gains" not in self.plan:  # no BS was heard
            return {}
        strength = sum(self.plan["gains"].values())
        p = self.setup.ue_power * np.sqrt(strength.min() / strength)
        return {f"ue-{k}": p[:, k] for k in range(self.setup.ues)}


class UE(UserEquipment):
    def prepare(self):
        if "powers" in self.plan:  # else it keeps its full power
            self.x = np.sqrt(self.plan["powers"]["cpu"])[:, None, None]


SCHEME = Scheme(
    name="fractional",
    bs=BS,
    ue=UE,
    cpu=CPU,
    planning=(backhaul("gains", "bs"), backhaul("powers", "cpu")),
    iteration=(DL,),
    reuse=True,
)
