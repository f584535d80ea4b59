"""MATLAB files before v7.3. The format allows no partial reads, so they are loaded whole."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from channel_server.files.formats.matlab_names import walk_elements
from channel_server.files.formats.stored import Contents, Stored, stored, transposed


def open_mat(path: Path) -> Contents:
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
