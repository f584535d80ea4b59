"""Arrays on the backhaul, real or complex, exact or uniformly quantised."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import ratio
from airlink.wire.messages import Packed, Parcel, Slot

MAX_BITS = 32


def wrap(peer: str, slot: Slot, array: NDArray[Any], bits: int, name: str = "") -> Parcel:
    """A parcel for `peer`, which may share the array's memory.

    With `bits`, each real part falls in one of 2^bits cells over the drop's range.
    """
    parcel = Parcel(peer, slot.iteration, slot.phase, name=name)
    real = not np.iscomplexobj(array)
    exact: NDArray[Any] = np.asarray(array, np.float64 if real else np.complex128, order="C")
    if bits:
        parts = exact.reshape(len(exact), -1).view(np.float64)
        scale = np.abs(parts).max(axis=1)
        unit = np.nan_to_num((ratio(parts, scale[:, None]) + 1) / 2)  # the scale keeps a NaN for the air
        cells = np.minimum(unit * 2.0**bits, 2.0**bits - 1).astype(">u4")
        digits = np.unpackbits(cells[..., None].view(np.uint8), axis=-1)[..., MAX_BITS - bits :]
        codes = np.packbits(digits.reshape(len(exact), -1), axis=1)
        parcel.packed = Packed(exact.shape[1:], bits, scale, codes, real)
    elif real:
        parcel.real = exact
    else:
        parcel.exact = exact
    return parcel


def unwrap(parcel: Parcel) -> NDArray[Any]:
    packed = parcel.packed
    if packed is None:
        return _arrays(parcel)[0]
    drops = len(packed.scale)
    count = _parts(packed)
    digits = np.unpackbits(packed.codes, axis=1, count=count * packed.bits).reshape(drops, count, -1)
    cells = digits @ 2.0 ** np.arange(packed.bits - 1, -1, -1)
    parts = ((cells + 0.5) / 2.0 ** (packed.bits - 1) - 1) * packed.scale[:, None]
    array: NDArray[Any] = (parts if packed.real else parts.view(np.complex128)).reshape(drops, *packed.shape)
    return array


def size(parcel: Parcel) -> int:
    """The bytes of its payload. A name could be payload too, so it counts for each drop."""
    drops = (*shape(parcel), 0)[0]
    return sum(array.nbytes for array in _arrays(parcel)) + drops * len(parcel.name.encode())


def shape(parcel: Parcel) -> tuple[int, ...]:
    """Of its array, with the axis of drops. Empty if it holds none."""
    if parcel.packed:
        return parcel.packed.scale.shape + parcel.packed.shape
    return next((array.shape for array in _arrays(parcel)), ())


def is_sound(parcel: Parcel, drops: int) -> bool:
    """Whether it unwraps to finite numbers for each drop of the batch."""
    packed = parcel.packed
    arrays = _arrays(parcel)
    if packed is None:
        return len(arrays) == 1 and arrays[0].shape[:1] == (drops,) and _is_finite(arrays[0])
    return (
        len(arrays) == 2
        and 1 <= packed.bits <= MAX_BITS
        and len(packed.shape) < 8
        and all(length > 0 for length in packed.shape)
        and packed.scale.shape == (drops,)
        and packed.codes.shape == (drops, -(-_parts(packed) * packed.bits // 8))
        and bool(np.isfinite(packed.scale).all())
    )


def _is_finite(array: NDArray[Any]) -> bool:
    """The sum of squares is quicker, and it can only err by overflowing."""
    return math.isfinite(np.vdot(array, array).real) or bool(np.isfinite(array).all())


def _arrays(parcel: Parcel) -> list[NDArray[Any]]:
    quantised = (parcel.packed.codes, parcel.packed.scale) if parcel.packed else ()
    return [array for array in (parcel.exact, parcel.real, *quantised) if array is not None]


def _parts(packed: Packed) -> int:
    """The real numbers of one drop."""
    return (1 if packed.real else 2) * math.prod(packed.shape)
