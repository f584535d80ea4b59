"""The data phase: its test symbols, and what a receiver measures on them."""

import numpy as np

from airlink.arrays import Complex, Real, ratio, row_energy
from airlink.entropy import Streams
from airlink.settings import PublicSettings
from airlink.subcarriers import split

_QPSK = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / np.sqrt(2)


def symbols(setup: PublicSettings, shared_key: bytes, drops: range, ue: int | None = None) -> Complex:
    """Unit-power QPSK symbols [drop, stream, symbol], of every stream or of one UE's."""
    first = 0 if ue is None else sum(setup.streams[:ue])
    numbers = range(first, first + (sum(setup.streams) if ue is None else setup.streams[ue]))
    draws = Streams(shared_key)
    length = setup.data_symbols
    picks = [
        [draws.stream(d, "data", s).integers(4, size=length, dtype=np.uint8) for s in numbers] for d in drops
    ]
    sent: Complex = _QPSK[np.array(picks)]
    return sent


def measure(sent: Complex, y: Complex, subcarriers: int = 1) -> dict[str, Real]:
    """One UE's SINR and symbol error rate [drop], from its symbols and y [drop, stream, symbol].

    y is what the combiners give, and a one-tap equaliser for each subcarrier follows. With several streams
    or subcarriers, the results are the SINR that gives the UE's rate, and the mean error rate.
    """
    sent = split(sent, subcarriers)
    y = split(y, subcarriers)
    length = y.shape[-1]
    gain = np.vecdot(sent, y)[..., None] / length
    each = ratio(np.abs(gain[..., 0]) ** 2, row_energy(y - gain * sent) / (length - 1))
    sinr = np.expm1(np.log1p(each).sum(axis=2).mean(axis=1))
    z = y * gain.conj()
    right = (z.real * sent.real > 0) & (z.imag * sent.imag > 0)
    return {"sinr": sinr, "ser": 1 - right.mean(axis=(1, 2, 3))}
