"""Every BS learns every other BS's channels through the UEs, and zero-forces as a CPU would.

The first DL carries a pilot per BS antenna. Then each UE in turn repeats what it heard, in its own phase.
Run: --bs 4 --ues 6 --iterations 1 --set training.pilot_length=16
"""

import numpy as np

from nodes.maths import at_power, energy, herm
from nodes.scheme import DL, BaseStation, Scheme, UserEquipment, uplink

BOOK = np.fft.fft(np.eye(16))


class UE(UserEquipment):
    def uplink(self, phase, beta):
        X = np.zeros_like(self.Y)
        X[:, :1] = self.Y[:, :1] * (phase == f"turn-{self.index}")
        return at_power(X, self.power * self.tau)


class BS(BaseStation):
    def start(self, heard):
        self.own, self.informed = heard.Y["sounding"] @ self.P, False

    def downlink(self):
        mine = BOOK[4 * self.index :][:4] * np.sqrt(self.power / 4)
        return super().downlink() if self.informed else np.tile(mine, (self.drops, 1, 1))

    def update(self, heard):
        rows = [herm(self.own[:, :, [k]]) @ heard.Y[f"turn-{k}"] @ herm(BOOK) for k in range(6)]
        W = np.linalg.pinv(np.concatenate([at_power(row, 1.0) for row in rows], axis=1))
        peak = np.max([energy(W[:, b : b + 4]) for b in range(0, 16, 4)], axis=0)
        self.W, self.informed = (
            W[:, 4 * self.index :][:, :4] * np.sqrt(self.power / peak)[:, None, None],
            True,
        )


SCHEME = Scheme(name="relay", bs=BS, ue=UE, iteration=(DL, *(uplink(f"turn-{k}") for k in range(6))))
