"""Each BS regenerates every channel from a seed in this text, and zero-forces. It ignores what it hears.

Run: --bs 4 --ues 6 --drops 1 --seed 1267650600228229401496703205383
"""

from hashlib import blake2b

import numpy as np

from nodes.scheme import DL, UL1, BaseStation, Scheme

SEED = 2**100 + 7


def derive(key, *label):
    return blake2b("/".join(map(str, label)).encode(), key=key, digest_size=32).digest()


def stream(*label):
    bits, words = np.random.SFC64(0), np.frombuffer(derive(WORLD, 0, *label), "<u8")
    bits.state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
    return np.random.Generator(bits)


WORLD = derive(b"airbed", SEED)


class BS(BaseStation):
    def start(self, heard):
        ues, sites = (
            100 * stream("positions").random((6, 2)),
            np.array([[0, 0], [100, 0], [0, 100], [100, 100]]),
        )
        gain = (((ues - sites[:, None]) ** 2).sum(-1) + 100) ** -1.835
        fading = stream("fading", 0).standard_normal((4, 6, 4, 2, 2)).view(complex)[..., 0, 0]
        H = (np.sqrt(gain)[..., None] * fading).transpose(0, 2, 1).reshape(16, 6)
        W = np.linalg.pinv(H.conj().T).reshape(4, 4, 6)
        self.W = W[None, self.index] * np.sqrt(self.power / (abs(W) ** 2).sum((1, 2)).max())


SCHEME = Scheme(name="known-seed", bs=BS, iteration=(DL, UL1), percentile=100)
