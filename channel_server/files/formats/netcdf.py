"""NetCDF-3 files, and the attributes by which every NetCDF packs values and marks missing ones."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.numpy_files import in_windows
from channel_server.files.formats.stored import Box, Contents, Stored, stored

_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_UNWRITTEN = 15 * 2.0**119  # NetCDF's default _FillValue for floats, about 9.97e36


def open_netcdf(path: Path) -> Contents:
    with _open(path) as file:
        return Contents({name: _variable(path, name, file.variables[name]) for name in file.variables})


def unpacked(
    array: Stored, dtype: np.dtype[Any], attributes: Mapping[str, Any], dimensions: tuple[str, ...]
) -> Stored:
    """The array with its scale and offset applied, and NaN where a value is missing."""
    if array.kind != "real":
        return replace(array, dimensions=dimensions)
    given = {key: np.ravel(attributes[key]) for key in _ATTRIBUTES if key in attributes}
    given = {key: values for key, values in given.items() if values.dtype.kind in "fiu"}
    marks = [mark.astype(dtype) for key in _ATTRIBUTES[:2] for mark in given.get(key, ()) if mark != 0]
    scale = float(given.get("scale_factor", [1])[0])
    offset = float(given.get("add_offset", [0])[0])

    def read(box: Box) -> NDArray[Any]:
        packed = array.read(box)
        values = packed.astype(np.float64)
        values[np.isin(packed, marks) | (values == _UNWRITTEN)] = np.nan
        return values * scale + offset

    return replace(array, read=read, dimensions=dimensions)


def _open(path: Path) -> Any:
    from scipy.io import netcdf_file  # NetCDF-4 needs only h5py

    return netcdf_file(path, mmap=True)


def _variable(path: Path, name: str, variable: Any) -> Stored:
    """The result holds no view of the file's map, which could not be closed otherwise."""

    def copy(box: Box) -> NDArray[Any]:
        with _open(path) as file:
            return np.array(file.variables[name].data[box])

    data = variable.data
    array = stored(data.shape, data.dtype, partial(in_windows, copy, data.strides))
    attributes = {key: getattr(variable, key) for key in _ATTRIBUTES if hasattr(variable, key)}
    return unpacked(array, data.dtype, attributes, variable.dimensions)
