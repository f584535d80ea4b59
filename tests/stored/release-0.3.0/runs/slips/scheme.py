"""A scheme with slips that release 0.3.0 ran: none of its updates takes effect."""

from nodes.maths import at_power
from nodes.scheme import DL, UL1, BaseStation, Scheme, UserEquipment, backhaul


class UE(UserEquipment):
    def Uplink(self, phase, beta):
        return 2 * super().uplink(phase, beta)


class BS(BaseStation):
    def backhaul(self, phase, heard):
        return {f"bs-{1 - self.index}": self.W}

    def update(self, heard):
        other = heard.backhaul.get("term", 0) or heard.backhaul["terms"].get("BS-0", 0)
        self.w = at_power(heard.Y["ul1"] @ self.P + other, self.power)
        return self.w


SCHEME = Scheme(name="slips", bs=BS, iteration=(DL, UL1, backhaul("terms", "bs")))
