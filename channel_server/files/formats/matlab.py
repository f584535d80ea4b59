"""MATLAB's format v4, and its names for the elements of cell and struct arrays in any format."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.errors import BadInput
from channel_server.files.formats.limits import Allowance
from channel_server.files.formats.stored import Contents, Stored, stored, transposed

Walk = Callable[[str, Any], Iterator[tuple[str, Stored]]]


def open_mat4(path: Path, key: str) -> Contents:
    """It has only matrices, with no compression, and is loaded whole."""
    from scipy.io import loadmat  # no other MATLAB format needs it

    try:
        with path.open("rb") as file:
            variables = loadmat(file)
    except (ValueError, TypeError):
        raise BadInput(
            f"{key}: {path} is damaged, or Octave's save -v4 was given integers, logical arrays, cells or "
            "structs, which it cannot write. Save it again with -v7."
        ) from None
    Allowance(path).count(len(variables))
    return Contents({name: _matrix(value) for name, value in variables.items()}, matlab=True)


def _matrix(value: Any) -> Stored:
    if isinstance(value, np.ndarray):
        return transposed(stored(value.T.shape, value.dtype, value.T.__getitem__))
    by_rows = cache(value.tocsr)  # it is sparse
    return stored(value.shape, value.dtype, lambda box: by_rows()[box].toarray())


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
