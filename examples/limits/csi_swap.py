"""Every BS learns every other BS's channel, up to a rotation, and each runs the same centralized WMMSE.

Each BS sends a pilot from each antenna, and the UEs repeat what they heard to all BSs. The antennas are those
of a basis Q that the BS takes from the sounding. So its channel arrives as Q_bᴴ H_b, which is as good for
precoding. With `--set training.options.basis=false` it uses the real antennas, and `blind` is "not shown".

Run: --fair --bs 3 --ues 3 --drops 8 --iterations 1 --set training.pilot_length=32
"""

import numpy as np
from central_design import design, dft

from nodes.maths import energy, herm
from nodes.scheme import DL, BaseStation, Scheme, UserEquipment, uplink

K, REPEATS = 3, 8


class UE(UserEquipment):
    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        n, M = sum(self.setup.bs_antennas), self.setup.bs_antennas[0]
        self.h = (Y @ dft(self.tau)[:, :n] / self.tau / np.sqrt(self.setup.bs_power / M)).reshape(
            self.drops, -1
        )

    def report(self, phases):  # beta carries the scale of the echo
        return {
            p: (int(p[1:].split("_")[0]) == self.index) * 2 * np.sum(abs(self.h) ** 2, 1) / self.tau
            for p in phases
        }

    def uplink(self, phase, beta):
        X, n = np.zeros_like(self.Y), self.h.shape[1]
        k, r = map(int, phase[1:].split("_"))
        if k == self.index:  # half the energy is a pilot, half the echo
            X[:, r % self.N, :n] = np.sqrt(beta[phase][:, 0]) * self.h
            X[:, r % self.N, n:] = np.sqrt(self.power * self.tau / 2 / (self.tau - n))
        return X


class BS(BaseStation):
    def start(self, heard):
        super().start(heard)
        Q, R = np.linalg.qr(heard.Y["sounding"][:, :, : self.M])
        d = np.diagonal(R, axis1=1, axis2=2)
        self.Q = Q * (d / abs(d))[:, None] if self.setup.options["basis"] else np.eye(self.M) + 0 * Q
        self.trace("Q", self.Q)
        self.known = False

    def downlink(self):
        if self.known:
            return super().downlink()
        own = slice(self.index * self.M, (self.index + 1) * self.M)
        return np.sqrt(self.power / self.M) * self.Q @ dft(self.tau)[:, own].conj().T

    def update(self, heard):
        N, BM = self.setup.ue_antennas[0], sum(self.setup.bs_antennas)
        n, H = N * BM, []
        for k in range(K):
            top = bottom = 0
            for a in range(N):
                Y = np.mean([heard.Y[f"u{k}_{r}"] for r in range(a, REPEATS, N)], 0)
                g = Y[:, :, n:].mean(2, keepdims=True) / np.sqrt(
                    self.setup.ue_power * self.tau / 2 / (self.tau - n)
                )
                top, bottom = top + herm(g) @ Y[:, :, :n], bottom + energy(g)[:, None, None]
            H.append(herm((top / bottom / np.sqrt(heard.beta[f"u{k}_0"])).reshape(-1, N, BM)))
        H = np.stack(H, 2)  # [D, BM, K, N]: all BSs' channels
        self.trace("H", H)
        self.W, self.known = self.Q @ design(H, self.setup)[:, self.index * self.M :][:, : self.M], True


SCHEME = Scheme(
    name="csi-swap",
    bs=BS,
    ue=UE,
    options={"basis": True},
    iteration=(DL, *(uplink(f"u{k}_{r}") for k in range(K) for r in range(REPEATS))),
)
