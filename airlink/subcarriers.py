"""How blocks and precoders lie on the F subcarriers. A narrowband run has F = 1.

A block is [drop, antenna, τ], and its column t is on subcarrier t mod F. So it takes T = τ/F OFDM symbols.
A precoder is [drop, F, antenna, stream], or [drop, antenna, stream] if there is one for the whole band.
"""

from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, row_energy

Array = TypeVar("Array", bound=NDArray[Any])

NORMAL_PREFIX = 144 / 2048  # the cyclic prefix of 5G NR, over the rest of a symbol


def whole_symbols(columns: int, subcarriers: int) -> int:
    """The least length of a block that has this many columns, and fills its last OFDM symbol."""
    return columns + -columns % subcarriers


def split(block: Complex, subcarriers: int) -> Complex:
    """A block as [drop, F, antenna, T]."""
    drops, antennas, _ = block.shape
    return np.ascontiguousarray(block.reshape(drops, antennas, -1, subcarriers).transpose(0, 3, 1, 2))


def join(parts: Complex) -> Complex:
    """The block that `split` makes these parts of."""
    drops, _, antennas, _ = parts.shape
    return parts.transpose(0, 2, 3, 1).reshape(drops, antennas, -1)


def with_axis(W: Array) -> Array:
    """A view with an axis of subcarriers, whose length is 1 if W has none."""
    return cast(Array, W[:, None]) if W.ndim == 3 else W


def precode(W: Complex, symbols: Complex) -> Complex:
    """The block W S, where each column of the block S meets the W of its own subcarrier."""
    W = with_axis(W)
    return join(W @ split(symbols, W.shape[1]))


def antenna_powers(W: Complex) -> Real:
    """Σ|w|² along each antenna's row, as a mean over the subcarriers: [drop, antenna]."""
    powers = row_energy(W)
    return powers if W.ndim == 3 else powers.mean(axis=1)
