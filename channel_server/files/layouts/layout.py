"""Where each link lies in a stored array, and how to cut boxes of links out of it.

That follows from the array's shape and the `axes` text, such as "bs*bs_ant(4),drop,ue".
"""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from airlink.errors import BadInput, suggest
from channel_server.files.formats.stored import Stored, join_parts

CHANNEL_AXES = ("drop", "bs", "ue", "bs_ant", "ue_ant")
VOCABULARY = (*CHANNEL_AXES, "time", "subcarrier", "path", "re_im")

# The names and lengths of what one axis of the file runs over, slowest first: several if it is merged, and
# none if it has length 1 and no name.
Factors = dict[str, int]
_Term = dict[str, int | None]
DROP_AXES = ("drop", "time", "subcarrier")  # slowest first, whatever their order in the file
LINK_AXES = (*DROP_AXES, "bs", "ue")  # a place on each of these is one link
VALUE_AXES = (*LINK_AXES, "bs_ant", "ue_ant", "path")
_ORDER = (*VALUE_AXES, "re_im")
_INDEXED = (*DROP_AXES, "path")


def match_axes(text: str, shape: tuple[int, ...], padded: bool) -> list[Factors]:
    """The factors of each axis in `shape`. If `padded`, trailing axes of length 1 may be absent from it."""
    terms = _parse(text)
    mismatch = f'axes = "{text}" names {len(terms)} axes, but the array has {len(shape)}: {shape}.'
    if len(terms) > len(shape):
        if not padded:
            raise BadInput(f"{mismatch} Leave out of axes those that the array lacks.")
        for term in terms[len(shape) :]:
            _split(term, 1)
        terms = terms[: len(shape)]
    ones = [axis for axis, length in enumerate(shape) if length == 1]
    readings = {}
    for unnamed in itertools.combinations(ones, len(shape) - len(terms)):
        named = [axis for axis in range(len(shape)) if axis not in unnamed]
        meaning = tuple(place for place, axis in enumerate(named) if shape[axis] > 1)
        readings[meaning] = dict(zip(named, terms, strict=True))
    if not readings:
        raise BadInput(f"{mismatch} Name every axis longer than 1, from: {', '.join(VOCABULARY)}.")
    if len(readings) > 1:
        raise BadInput(f"{mismatch} It is not clear which of length 1 is left out, so name them all.")
    (reading,) = readings.values()
    return [_split(reading[axis], length) if axis in reading else {} for axis, length in enumerate(shape)]


def names_in(text: str) -> set[str]:
    return {name for term in _parse(text) for name in term}


def _parse(text: str) -> list[_Term]:
    terms: list[_Term] = []
    for part in text.lower().split(","):
        terms.append({})
        for factor in part.split("*"):
            match = re.fullmatch(r"\s*(\w+)\s*(?:\(\s*([1-9][0-9]*)\s*\))?\s*", factor)
            if not match:
                raise BadInput(
                    f'axes = "{text}": cannot read "{factor.strip()}". Separate names by commas, '
                    'as in "drop,bs,ue,bs_ant,ue_ant" or "bs*bs_ant(4),drop,ue".'
                )
            name, length = match.groups()
            if name not in VOCABULARY:
                raise BadInput(f'axes = "{text}": {name} is not an axis. {suggest(name, VOCABULARY)}')
            if any(name in term for term in terms):
                raise BadInput(f'axes = "{text}" names {name} twice.')
            terms[-1][name] = 2 if name == "re_im" else int(length) if length else None
    return terms


def _split(term: _Term, length: int) -> Factors:
    written = "*".join(f"{name}({size})" if size else name for name, size in term.items())
    unknown = [name for name, size in term.items() if size is None]
    if len(unknown) > 1 and length > 1:
        example = "*".join(
            f"{name}({size or 'n'})" if name != unknown[0] else name for name, size in term.items()
        )
        raise BadInput(
            f"axes: nothing says how {written}, of length {length}, divides. "
            f"Write {example}, with the length for n."
        )
    known = math.prod(size or 1 for size in term.values())
    if length % known or (not unknown and length != known):
        raise BadInput(f"axes: {written} does not fit an axis of length {length}.")
    return {name: size or length // known for name, size in term.items()}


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

    def tiles(self, shape: tuple[int, ...], entries: int) -> Iterator[tuple[slice, ...]]:
        """Boxes of at most about `entries` values that cover a grid of links, each compact in the file.

        Those that differ only in their BSs follow each other.
        """
        lengths = dict(zip(LINK_AXES, shape, strict=True))
        steps = dict.fromkeys(LINK_AXES, 1)
        room = entries // self.link_entries
        for name in reversed(self._slowest_first):
            steps[name] = max(1, min(lengths[name], room))
            room //= steps[name]
        *drops, bs, ues = (
            [slice(at, at + steps[name]) for at in range(0, lengths[name], steps[name])] for name in LINK_AXES
        )
        for *places, some_ues, some_bs in itertools.product(*drops, ues, bs):
            yield *places, some_bs, some_ues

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


def blocks(grid: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """A few rectangular blocks that cover places start to stop of a grid, in row-major order."""
    if not grid:
        yield ()
        return
    row_length = math.prod(grid[1:])
    while start < stop:
        row, offset = divmod(start, row_length)
        rows = 1 if offset else max(1, (stop - start) // row_length)
        end = min(stop, (row + rows) * row_length)
        for block in blocks(grid[1:], offset, min(row_length, end - row * row_length)):
            yield slice(row, row + rows), *block
        start = end
