"""Random streams, each derived one way from a key and a label.

A stream depends on its label alone, so a drop's numbers do not depend on its batch. The derivation
is a hash, so whoever holds a derived key or sees a stream learns nothing of any other.
"""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from airlink.arrays import Complex

Label = str | int


def derive(key: bytes, *label: Label) -> bytes:
    return blake2b("/".join(map(str, label)).encode(), key=key, digest_size=32).digest()


def root_key(seed: int) -> bytes:
    return derive(b"airbed", seed)


def uniform(key: bytes, *label: Label) -> float:
    """One number in [0, 1)."""
    return (int.from_bytes(derive(key, *label)[:8], "little") >> 11) / 2**53


def by_lot(names: Sequence[str], count: int, key: bytes, *label: Label) -> tuple[str, ...]:
    """So many of the names, in their order. A larger count keeps those of a smaller one."""
    drawn = set(sorted(names, key=lambda name: derive(key, *label, name))[:count])
    return tuple(name for name in names if name in drawn)


class Streams:
    """The streams of one key. It reuses one generator, so finish with a stream before the next."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._bits = np.random.SFC64(0)
        self._generator = np.random.Generator(self._bits)

    def stream(self, *label: Label) -> np.random.Generator:
        words = np.frombuffer(derive(self._key, *label), "<u8")
        self._bits.state = {
            "bit_generator": "SFC64",
            "state": {"state": words},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._generator

    def gaussian(self, drops: range, shape: tuple[int, ...], *label: Label, power: float = 1.0) -> Complex:
        """CN(0, power) entries, [drop, *shape], from one stream per drop."""
        out = np.empty((len(drops), *shape), np.complex128)
        for drop, parts in zip(drops, out.view(np.float64), strict=True):
            self.stream(drop, *label).standard_normal(out=parts)
            parts *= (power / 2) ** 0.5
        return out
