"""Arrays on the backhaul, exact or uniformly quantised."""

import math

import numpy as np

from airlink.arrays import Complex, ratio
from airlink.wire.messages import Packed, Parcel, Slot

MAX_BITS = 32


def wrap(peer: str, slot: Slot, array: Complex, bits: int) -> Parcel:
    """A parcel for `peer`. With `bits`, each real part falls in one of 2^bits cells over the drop's range."""
    exact = np.array(array, np.complex128, order="C")
    if not bits:
        return Parcel(peer, slot.iteration, slot.phase, exact=exact)
    parts = exact.reshape(len(exact), -1).view(np.float64)
    scale = np.abs(parts).max(axis=1)
    unit = np.nan_to_num((ratio(parts, scale[:, None]) + 1) / 2)  # the scale keeps a NaN for the air to see
    cells = np.minimum(unit * 2.0**bits, 2.0**bits - 1).astype(">u4")
    digits = np.unpackbits(cells[..., None].view(np.uint8), axis=-1)[..., MAX_BITS - bits :]
    codes = np.packbits(digits.reshape(len(exact), -1), axis=1)
    return Parcel(peer, slot.iteration, slot.phase, packed=Packed(exact.shape[1:], bits, scale, codes))


def unwrap(parcel: Parcel) -> Complex:
    packed = parcel.packed
    if packed is None:
        assert parcel.exact is not None
        return parcel.exact
    drops = len(packed.scale)
    count = 2 * math.prod(packed.shape)
    digits = np.unpackbits(packed.codes, axis=1, count=count * packed.bits).reshape(drops, count, -1)
    cells = digits @ 2.0 ** np.arange(packed.bits - 1, -1, -1)
    parts = ((cells + 0.5) / 2.0 ** (packed.bits - 1) - 1) * packed.scale[:, None]
    array: Complex = parts.view(np.complex128).reshape(drops, *packed.shape)
    return array


def size(parcel: Parcel) -> int:
    """The bytes of its payload, without the framing."""
    if parcel.packed is not None:
        return parcel.packed.codes.nbytes + parcel.packed.scale.nbytes
    return 0 if parcel.exact is None else parcel.exact.nbytes


def is_sound(parcel: Parcel, drops: int) -> bool:
    """Whether it unwraps to finite numbers for each drop of the batch."""
    packed = parcel.packed
    exact = parcel.exact
    if packed is None:
        return exact is not None and exact.shape[:1] == (drops,) and bool(np.isfinite(exact).all())
    return (
        exact is None
        and 1 <= packed.bits <= MAX_BITS
        and len(packed.shape) < 8
        and all(length > 0 for length in packed.shape)
        and packed.scale.shape == (drops,)
        and packed.codes.shape == (drops, -(-2 * math.prod(packed.shape) * packed.bits // 8))
        and bool(np.isfinite(packed.scale).all())
    )
