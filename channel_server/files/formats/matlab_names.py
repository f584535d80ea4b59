"""Names for the elements of MATLAB's cell and struct arrays, as MATLAB writes them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.stored import Stored

Walk = Callable[[str, Any], Iterator[tuple[str, Stored]]]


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
