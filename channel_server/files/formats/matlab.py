"""MATLAB's own format, and its names for the elements of cell and struct arrays in any format."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.stored import Contents, Stored, stored, transposed

Walk = Callable[[str, Any], Iterator[tuple[str, Stored]]]


def open_mat(path: Path) -> Contents:
    """A file before v7.3. The format allows no partial reads, so it is loaded whole."""
    from scipy.io import loadmat  # HDF5 files need only the names

    with path.open("rb") as file:
        variables = loadmat(file)
    arrays: dict[str, Stored] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            arrays.update(_walk(name, value))
    return Contents(arrays, matlab=True)


def _walk(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if type(value) is not np.ndarray:
        yield name, Stored((), "a MATLAB object or sparse matrix")
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from walk_elements(value[field], name, field, _walk)
    elif value.dtype.hasobject:
        yield from walk_elements(value, name, None, _walk)
    else:
        yield name, transposed(stored(value.T.shape, value.dtype, value.T.__getitem__))


def walk_elements(
    array: NDArray[Any], name: str, field: str | None, walk: Walk
) -> Iterator[tuple[str, Stored]]:
    """The arrays that `walk` finds in the cell array `name`, or in one field of that struct array.

    Subscripts count from 1: "3" in a row or column, "2,3" in a matrix.
    """
    in_column = array.ndim == 2 and array.shape[0] > array.shape[1] == 1
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    for place in np.ndindex(array.shape):
        subscript = ",".join(str(i + 1) for i in place)
        if field is None:
            element = f"{name}{{{subscript}}}"
        else:
            element = f"{name}.{field}" if array.size == 1 else f"{name}({subscript}).{field}"
        for inner, found in walk(element, array[place]):
            yield inner, replace(found, in_column=True) if in_column else found
