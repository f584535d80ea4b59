"""A matched filter whose iteration has four radio phases."""

from nodes.maths import at_power
from nodes.scheme import DL, UL1, BaseStation, Scheme, UserEquipment, uplink


class UE(UserEquipment):
    def uplink(self, phase, beta):
        return beta[phase] ** 0.5 * self.v @ self.p.conj().mT


class BS(BaseStation):
    def update(self, heard):
        self.W = at_power(self.correlate(heard.Y["ul1"]), self.power)


SCHEME = Scheme(name="four", bs=BS, ue=UE, iteration=(DL, UL1, uplink("a"), uplink("b")), percentile=100)
