"""Octave's `save -hdf5`. Each variable is a group of a `type` and a `value`, whose axes are reversed."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.hdf5_filters import reader
from channel_server.files.formats.matlab_names import walk_elements
from channel_server.files.formats.stored import Stored, stored, transposed


def is_octave(node: Any) -> bool:
    return isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs and "value" in node


def walk_octave(name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    """The arrays in one variable, under the names that Octave gives them."""
    kind = bytes(node["type"][()]).rstrip(b"\0").decode()
    value = node["value"]
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        yield name, Stored((), "empty")
    elif kind == "cell":
        yield from walk_elements(_cells(node), name, None, walk_octave)
    elif kind == "struct":
        for field, child in value.items():
            yield from walk_elements(_cells(child), name, field, walk_octave)
    elif kind == "scalar struct":
        for field, child in value.items():
            yield from walk_octave(f"{name}.{field}", child)
    elif isinstance(value, h5py.Dataset) and kind in ("bool", "bool matrix"):
        yield name, transposed(Stored(value.shape, "true/false", reader(value)))
    elif isinstance(value, h5py.Dataset) and kind.endswith(("matrix", "scalar")):
        yield name, transposed(stored(value.shape, value.dtype, reader(value)))
    else:
        yield name, Stored((), f"an Octave {kind}")


def _cells(node: Any) -> NDArray[Any]:
    """A cell array's groups, which are named _0, _1, … column by column."""
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return np.empty(0, object)
    value = node["value"]
    cells = np.empty(len(value) - 1, object)
    for name, child in value.items():
        if name != "dims":
            cells[int(name[1:])] = child
    return cells.reshape(value["dims"][()]).T
