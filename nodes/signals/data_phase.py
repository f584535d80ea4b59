"""The data phase: the test symbols that the BSs send, and what a UE measures on them."""

import numpy as np

from airlink.arrays import Complex, Real, herm, ratio, row_energy
from airlink.entropy import Streams
from airlink.settings import PublicSettings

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


def measure(
    setup: PublicSettings, shared_key: bytes, drops: range, index: int, v: Complex, Y: Complex
) -> dict[str, Real]:
    """A UE's SINR and symbol error rate [drop], against the known symbols and after a one-tap equaliser.

    With several streams, they are the SINR that gives the sum of their rates, and the mean error rate.
    """
    sent = symbols(setup, shared_key, drops, index)
    y = herm(v) @ Y
    length = Y.shape[-1]
    gain = np.vecdot(sent, y)[..., None] / length
    each = ratio(np.abs(gain[..., 0]) ** 2, row_energy(y - gain * sent) / (length - 1))
    sinr = each[:, 0] if each.shape[1] == 1 else np.expm1(np.log1p(each).sum(axis=1))
    z = y * gain.conj()
    right = (z.real * sent.real > 0) & (z.imag * sent.imag > 0)
    return {"sinr": sinr, "ser": 1 - right.mean(axis=(1, 2))}
