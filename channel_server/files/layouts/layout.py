"""Where each link lies in a stored array, and how to cut boxes of links out of it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from airlink.errors import BadInput
from channel_server.files.formats.stored import Stored, join_parts
from channel_server.files.layouts.axes import Factors

DROP_AXES = ("drop", "time", "subcarrier")  # slowest first, whatever their order in the file
LINK_AXES = (*DROP_AXES, "bs", "ue")  # a place on each of these is one link
VALUE_AXES = (*LINK_AXES, "bs_ant", "ue_ant", "path")
_ORDER = (*VALUE_AXES, "re_im")
_INDEXED = (*DROP_AXES, "path")


class Layout:
    def __init__(self, axes: list[Factors], index: dict[str, int], slowest_first: tuple[int, ...]) -> None:
        self._axes = axes
        self.lengths = {name: length for factors in axes for name, length in factors.items()}
        self.used = {name: range(self.lengths.get(name, 1)) for name in _ORDER}
        for name, place in index.items():
            if name not in _INDEXED:
                remedy = (
                    "Use pick_bs or pick_ues"
                    if name in ("bs", "ue")
                    else f"Choose from: {', '.join(_INDEXED)}"
                )
                raise BadInput(f"index: cannot pick along {name}. {remedy}.")
            if place not in self.used[name]:
                raise BadInput(
                    f"index: {name} = {place} is out of range. The file's {name} axis runs from 0 to "
                    f"{self.used[name][-1]}."
                )
            self.used[name] = range(place, place + 1)
        self.grid = tuple(len(self.used[name]) for name in DROP_AXES)
        self.link_entries = math.prod(len(self.used[name]) for name in VALUE_AXES[len(LINK_AXES) :])
        self._slowest_first = [name for axis in slowest_first for name in axes[axis] if name in LINK_AXES]

    def blocks(self, first: int, count: int) -> Iterator[tuple[slice, ...]]:
        """A few rectangular blocks of the grid of drops that cover `count` of them, in order."""
        return _blocks(self.grid, first, first + count)

    def tiles(self, shape: tuple[int, ...], entries: int) -> Iterator[tuple[slice, ...]]:
        """Boxes of at most about `entries` values that cover a grid of links, each compact in the file."""
        lengths = dict(zip(LINK_AXES, shape, strict=True))
        steps = dict.fromkeys(LINK_AXES, 1)
        room = entries // self.link_entries
        for name in reversed(self._slowest_first):
            steps[name] = max(1, min(lengths[name], room))
            room //= steps[name]
        for corner in itertools.product(*(range(0, lengths[name], steps[name]) for name in LINK_AXES)):
            yield tuple(slice(at, at + steps[name]) for name, at in zip(LINK_AXES, corner, strict=True))

    def read(self, array: Stored, links: list[range]) -> NDArray[Any]:
        """The stored values of a box of links, along VALUE_AXES."""
        wanted = self.used | dict(zip(LINK_AXES, links, strict=True))
        box = []
        shape = []
        cut = []
        for factors in self._axes:
            # A merged axis is contiguous in the file down to the first factor of which several places are
            # wanted. The faster ones are read whole, and cut afterwards.
            start = 0
            step = math.prod(factors.values())
            length = 1
            for name, size in factors.items():
                step //= size
                if length == 1:
                    start += wanted[name].start * step
                    shape.append(len(wanted[name]))
                    cut.append(slice(None))
                else:
                    shape.append(size)
                    cut.append(slice(wanted[name].start, wanted[name].stop))
                length *= shape[-1]
            box.append(slice(start, start + length))
        absent = [name for name in _ORDER if name not in self.lengths]
        names = [*self.lengths, *absent]
        values = array.read(tuple(box)).reshape(shape + [1] * len(absent))[tuple(cut)]
        values = values.transpose([names.index(name) for name in _ORDER])
        return join_parts(values[..., 0], values[..., 1]) if "re_im" in self.lengths else values[..., 0]


def _blocks(grid: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """A few rectangular blocks that cover places start to stop of a grid, in row-major order."""
    if not grid:
        yield ()
        return
    row_length = math.prod(grid[1:])
    while start < stop:
        row, offset = divmod(start, row_length)
        rows = 1 if offset else max(1, (stop - start) // row_length)
        end = min(stop, (row + rows) * row_length)
        for block in _blocks(grid[1:], offset, min(row_length, end - row * row_length)):
            yield slice(row, row + rows), *block
        start = end
