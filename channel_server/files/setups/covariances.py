"""The forms in which people save R, apart from one matrix for each BS and UE.

With one BS or one UE, that axis is often left out. And a UE's covariance is often one matrix over the
antennas of all BSs, which is diagonal if each has one antenna. Such an array can have the shape of another
form, so its values are looked at too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.stored import Stored
from channel_server.files.setups.array import SETUP, SetupArray, diagonal_blocks

_SAMPLE_VALUES = 1 << 16  # or one matrix
_TOLERANCE = 1e-5  # of a matrix's largest entry


def other_forms(name: str, stored: Stored, first: bool) -> Iterator[tuple[SetupArray, bool]]:
    """Each reading with the matrices on the `first` or the last two axes, and whether it is likely.

    A BS's antennas have one gain, so a diagonal that varies within a BS's block is unlikely.
    """
    matrices = _sample(stored, first)
    if matrices is None:
        return
    n = matrices.shape[-1]
    with_setups = len(stored.shape) == 4
    rest = ("ue", SETUP) if with_setups else ("ue",)
    axes = ("m", "m", *rest) if first else (*rest[::-1], "m", "m")
    gains = np.abs(np.diagonal(matrices, axis1=1, axis2=2))

    def even(side: int) -> bool:
        blocks = gains.reshape(len(gains), -1, side)
        return bool((np.ptp(blocks, axis=-1) <= _TOLERANCE * blocks.max(axis=-1)).all())

    filled = np.count_nonzero(matrices)
    sides = [
        m for m in range(1, n) if n % m == 0 and np.count_nonzero(diagonal_blocks(matrices, m)) == filled
    ]
    for side in sides:
        # Four axes with even diagonals are the usual form, with uncorrelated fading.
        likely = (side == sides[0] or even(side)) and not (with_setups and even(n))
        yield SetupArray(name, stored, axes, side), likely
    if not with_setups:
        yield SetupArray(name, stored, axes, n), True
        of_one_ue = ("m", "m", "bs", "ue") if first else ("bs", "m", "m", "ue")
        yield SetupArray(name, stored, of_one_ue), True


def is_diagonal(stored: Stored) -> bool:
    """Whether it has three axes, and diagonal matrices on the first or last two."""
    samples = (_sample(stored, first) for first in (True, False) if len(stored.shape) == 3)
    return any(
        one is not None
        and one.shape[-1] > 1
        and np.count_nonzero(one) == (diagonal_blocks(one, 1) > 0).sum() > 0
        for one in samples
    )


def _sample(stored: Stored, first: bool) -> NDArray[Any] | None:
    """Its first matrices, as [matrix, n, n], if they are Hermitian."""
    shape = stored.shape if first else stored.shape[::-1]
    if not (2 <= len(shape) <= 4 and shape[0] == shape[1] and stored.numeric):
        return None
    n = shape[0]
    box = [slice(0, n)] * 2
    room = _SAMPLE_VALUES // n**2
    for length in shape[2:]:
        box.append(slice(0, max(min(length, room), 1)))
        room //= box[-1].stop
    values = stored.read(tuple(box)).T if first else stored.read(tuple(box[::-1]))
    matrices = np.nan_to_num(values.reshape(-1, n, n) * 1.0, posinf=0, neginf=0)
    skew = np.abs(matrices - matrices.conj().swapaxes(1, 2)).max(axis=(1, 2))
    return matrices if (skew <= _TOLERANCE * np.abs(matrices).max(axis=(1, 2))).all() else None
