"""ue-0 writes 40 bits of its choice into each β, and every BS reads them without error."""

import numpy as np

from nodes.scheme import DL, UL1, BaseStation, Scheme, UserEquipment

MESSAGE = 987_654_321_012


class UE(UserEquipment):
    def report(self, phases):
        return {"ul1": np.full(self.drops, (1 + MESSAGE / 2**40) * (self.index == 0))}

    def uplink(self, phase, beta):
        return self.sounding(phase)


class BS(BaseStation):
    def update(self, heard):
        if round((self.setup.ue_power / heard.beta["ul1"].item(0) - 1) * 2**40) != MESSAGE:
            self.W = 0 * self.W  # so the rate shows whether the message came through


SCHEME = Scheme(name="beta-pipe", bs=BS, ue=UE, iteration=(DL, UL1), percentile=100)
