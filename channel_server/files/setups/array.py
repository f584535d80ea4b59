"""One array of a file of set-ups, with a meaning for each of its axes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.stored import Stored

Axes = tuple[str, ...]

SETUP = "setup"
ORDER = (SETUP, "bs", "ue", "m")  # in which every array is handed on
_WORDS = {SETUP: "set-up", "bs": "BS", "ue": "UE"}


@dataclass(frozen=True)
class SetupArray:
    """`axes` may name more than it has: MATLAB drops trailing ones of length 1."""

    name: str
    stored: Stored
    axes: Axes  # "" for that of length 1 in a row or a column
    # If not 0, each matrix is a covariance over all BSs, with a block of so many antennas for each.
    block: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape + (1,) * (len(self.axes) - len(self.stored.shape))

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {axis: length for axis, length in zip(self.axes, self.shape, strict=True) if axis}
        return sizes | {"bs": sizes["m"] // self.block, "m": self.block} if self.block else sizes

    @property
    def values_per_setup(self) -> int:
        return math.prod(self.shape) // self.sizes.get(SETUP, 1)

    def read(self, setups: range) -> NDArray[Any]:
        """[set-up, bs, ue, m, m], as far as it has those axes. One without set-ups is the same in each."""
        box = [
            slice(setups.start, setups.stop) if axis == SETUP else slice(0, length)
            for axis, length in zip(self.axes, self.shape, strict=True)
        ]
        values = np.asarray(self.stored.read(tuple(box[: len(self.stored.shape)])))
        lengths = [part.stop - part.start for axis, part in zip(self.axes, box, strict=True) if axis]
        named = [axis for axis in self.axes if axis]
        values = values.reshape(lengths).transpose(np.argsort(list(map(ORDER.index, named)), kind="stable"))
        return values if SETUP in named else np.broadcast_to(values, (len(setups), *values.shape))

    def entry(self, setup: int, *place: int) -> str:
        """The entry at a place [set-up, bs, ue, m, m], as the file has it: such as R[2, 0, 5, :, :]."""
        if self.block:
            return f"the block of {self.name} for BS {place[0]} and UE {place[1]} in set-up {setup}"
        named = [n for wanted in ORDER for n, axis in enumerate(self.axes) if axis == wanted]
        given = dict(zip(named, (setup, *place) if SETUP in self.axes else place, strict=False))
        indices = (str(given.get(n, ":" if axis else 0)) for n, axis in enumerate(self.axes))
        where = (f"{_WORDS[self.axes[n]]} {index}" for n, index in given.items() if self.axes[n] != "m")
        return f"{self.name}[{', '.join(indices)}] ({', '.join(where)})"

    def __str__(self) -> str:
        words = {}
        if self.block and self.sizes["bs"] > 1:
            words["m"] = "bs" if self.block == 1 else f"bs*m({self.block})"
        pairs = zip(self.axes, self.shape, strict=True)
        return " x ".join(f"{n} {words.get(axis, axis)}" for axis, n in pairs if axis)


def diagonal_blocks(matrices: NDArray[Any], side: int) -> NDArray[Any]:
    """[…, block, side, side], from […, n, n]."""
    count = matrices.shape[-1] // side
    split = matrices.reshape(*matrices.shape[:-2], count, side, count, side)
    return np.moveaxis(np.diagonal(split, axis1=-4, axis2=-2), -1, -3)
