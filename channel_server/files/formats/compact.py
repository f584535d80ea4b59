"""Arrays of which a file keeps less than the values: sparse matrices, ranges and empty arrays."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.stored import Box, Stored

Vector = Callable[[slice], NDArray[Any]]

_TYPES = {"complex": complex, "true/false": bool}


def sparse(shape: tuple[int, int], kind: str, starts: Vector, rows: Vector, values: Vector) -> Stored:
    """A matrix in compressed columns: `starts` says where each column begins in `rows` and `values`."""

    def read(box: Box) -> NDArray[Any]:
        down, across = box
        full = np.zeros((down.stop - down.start, across.stop - across.start), _TYPES.get(kind, float))
        edges = starts(slice(across.start, across.stop + 1)).astype(np.int64)
        counts = np.diff(edges)
        if len(counts) != full.shape[1] or edges[0] < 0 or counts.min() < 0 or counts.max() > shape[0]:
            raise ValueError("a sparse matrix has invalid columns")
        if counts.any():
            entries = slice(int(edges[0]), int(edges[-1]))
            row = rows(entries).astype(np.int64)
            if row.min() < 0 or row.max() >= shape[0]:
                raise ValueError("a sparse matrix has invalid rows")
            column = np.repeat(np.arange(len(counts)), counts)
            inside = (row >= down.start) & (row < down.stop)
            full[row[inside] - down.start, column[inside]] = values(entries)[inside]
        return full

    return Stored(shape, kind, read, order=(1, 0))


def progression(first: float, limit: float, step: float, length: int | None) -> Stored:
    """Octave's row `first:step:limit`. Early releases do not save its `length`."""
    if length is None:
        steps = (limit - first) / step if step else limit - 1  # with no step, the limit is the length
        if not math.isfinite(steps):
            return Stored((), "an endless range")
        length = max(math.floor(steps * (1 + 3 * np.finfo(float).eps)) + 1, 0)

    def read(box: Box) -> NDArray[Any]:
        row = first + step * np.arange(box[1].start, box[1].stop)[None]
        return (np.minimum if step > 0 else np.maximum)(row, limit) if step else row

    return Stored((1, length), "real", read)


def empty(lengths: Iterable[int]) -> Stored:
    shape = tuple(map(int, lengths))
    return Stored(shape if 0 in shape else (0, 0), "real")
