"""An array in a file, whatever the format: its shape now, and its values on request."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Box = tuple[slice, ...]  # one slice per axis, each with a start and a stop

_PART_NAMES = [("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary")]
_KINDS = {"c": "complex", "f": "real", "i": "real", "u": "real", "b": "true/false", "S": "text", "U": "text"}


def _nothing(box: Box) -> NDArray[Any]:
    raise TypeError("this entry holds no numbers")


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    kind: str  # "complex", "real", or what it holds in place of numbers
    read: Callable[[Box], NDArray[Any]] = _nothing
    verify: Callable[[], None] = lambda: None  # raises if a checksum that `read` skips is wrong
    order: tuple[int, ...] = ()  # its axes as they lie in the file, slowest first; empty: as in `shape`
    dimensions: tuple[str, ...] = ()  # its axes' names, if the file has them
    in_column: bool = False  # it lies in a MATLAB cell or struct array of one column
    other_files: Callable[[], set[Path]] = set  # that hold its values; raises BadInput if one is missing
    parts: tuple["Stored", ...] = ()  # the file's own arrays that it is joined from, if it is not one itself
    # The axes along which its parts differ in length, and are filled with zeros, each with an example.
    # None stands for parts that are empty and have no such axes.
    uneven: dict[int | None, str] = field(default_factory=dict)

    @property
    def numeric(self) -> bool:
        return self.kind in ("complex", "real")

    @property
    def slowest_first(self) -> tuple[int, ...]:
        return self.order or tuple(range(len(self.shape)))

    def __str__(self) -> str:
        text = f"{self.kind}, {' x '.join(map(str, self.shape))}" if self.shape else self.kind
        return f"{text} ({', '.join(self.dimensions)})" if self.dimensions else text


@dataclass(frozen=True)
class Contents:
    arrays: dict[str, Stored]
    matlab: bool = False  # MATLAB drops trailing axes of length 1
    raw: dict[str, Stored] = field(default_factory=dict)  # Octave's arrays as plain HDF5, found only by name
    unnamed: bool = False  # its one array goes by the file's name, having none of its own


def stored(shape: tuple[int, ...], dtype: np.dtype[Any], fetch: Callable[[Box], NDArray[Any]]) -> Stored:
    """Describe an array by its element type. Records of a real and an imaginary part count as complex."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "fiu"}
    for real, imag in _PART_NAMES:
        if fields.keys() == {real, imag}:
            break
    else:
        return Stored(shape, _KINDS.get(dtype.kind, "objects or records"), fetch)

    def read(box: Box) -> NDArray[Any]:
        records = fetch(box)
        return join_parts(records[fields[real]], records[fields[imag]])

    return Stored(shape, "complex", read)


def transposed(array: Stored) -> Stored:
    """A column-major array, from one that shows its axes in reverse."""
    order = tuple(reversed(range(len(array.shape))))
    return replace(array, shape=array.shape[::-1], read=lambda box: array.read(box[::-1]).T, order=order)


def join_parts(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[np.complex128]:
    """real + j·imag, without the arithmetic that would turn an infinite part into NaN."""
    values = np.empty(real.shape, np.complex128)
    values.real = real
    values.imag = imag
    return values
