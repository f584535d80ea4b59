"""The UEs never transmit after the sounding. All CSI reaches all BSs, free of errors, in the 1 dB grid of β.

Run: --fair --bs 3 --ues 3 --drops 8 --iterations 1 --set training.pilot_length=12
"""

import numpy as np
from central_design import design, dft

from nodes.maths import herm
from nodes.scheme import DL, BaseStation, Scheme, UserEquipment, uplink

K, B, M, N = 3, 3, 4, 2
WORDS = 1 + M * N  # of each link: a scale, and 50 x 50 levels for each entry


class UE(UserEquipment):
    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        if iteration == 0:
            h = herm(Y @ dft(self.tau)[:, : B * M] / self.tau / np.sqrt(self.setup.bs_power / M)).reshape(
                -1, B, M * N
            )
            scale = np.ceil(100 * np.log10(np.maximum(abs(h.real), abs(h.imag)).max(2, keepdims=True)))
            x = h / 10 ** (scale / 100)
            re, im = (np.round((part + 1) * 24.5) for part in (x.real, x.imag))
            self.words = np.concatenate([-scale, 50 * re + im], 2).reshape(self.drops, -1)

    def report(self, phases):
        out, n = {}, B * WORDS
        for i, p in enumerate(phases, self.turn * len(phases)):
            mine = i // n == self.index
            out[p] = (
                self.power / 10 ** ((self.words[:, i % n] - 560 + 0.5) / 10) if mine else np.zeros(self.drops)
            )
        self.turn += 1
        return out

    def prepare(self):
        self.turn = 0

    def uplink(self, phase, beta):
        return np.zeros_like(self.Y)


class BS(BaseStation):
    def start(self, heard):
        super().start(heard)
        Q, R = np.linalg.qr(heard.Y["sounding"][:, :, :M])
        d = np.diagonal(R, axis1=1, axis2=2)
        self.Q, self.words, self.known = Q * (d / abs(d))[:, None], [], False
        self.trace("Q", self.Q)

    def downlink(self):
        if self.known:
            return super().downlink()
        return np.sqrt(self.power / M) * self.Q @ dft(self.tau)[:, self.index * M :][:, :M].conj().T

    def update(self, heard):
        self.words += [
            np.round(10 * np.log10(heard.beta[p.name][:, 0, 0])) + 560 for p in SCHEME.iteration[1:]
        ]
        if self.known or len(self.words) < K * B * WORDS:
            return
        w = np.stack(self.words[: K * B * WORDS], 1).reshape(-1, K, B, WORDS)
        h = (w[..., 1:] // 50 / 24.5 - 1 + 1j * (w[..., 1:] % 50 / 24.5 - 1)) * 10 ** (-w[..., :1] / 100)
        H = h.reshape(-1, K, B * M, N).swapaxes(1, 2)
        self.trace("H", H)
        self.W, self.known = self.Q @ design(H, self.setup)[:, self.index * M :][:, :M], True


UPLINKS = 81
SCHEME = Scheme(name="beta-modem", bs=BS, ue=UE, iteration=(DL, *(uplink(f"u{i}") for i in range(UPLINKS))))
