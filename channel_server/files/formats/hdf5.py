"""HDF5 files, among them NetCDF-4, and Octave's and MATLAB v7.3, which have each array's axes reversed."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.hdf5_storage import load_filters, other_files, reader
from channel_server.files.formats.matlab import walk_elements
from channel_server.files.formats.netcdf import unpacked
from channel_server.files.formats.stored import Contents, Stored, stored, transposed

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def open_hdf5(path: Path, cleanup: ExitStack, matlab: bool) -> Contents:
    load_filters()
    file = cleanup.enter_context(h5py.File(path, "r"))
    arrays: dict[str, Stored] = {}
    if not matlab:
        plain = dict(_walk_group("", file, (), cleanup))
        variables = [name for name, node in file.items() if _is_octave(node)]
        if not variables:
            return Contents(plain)
        arrays = {name: array for name, array in plain.items() if name.split("/")[0] not in variables}
        for name in variables:
            arrays.update(_walk_octave(name, file[name]))
        return Contents(arrays, matlab=True, raw=plain)
    for name in file:
        if not name.startswith("#"):  # "#refs#" holds the contents of cells
            arrays.update(_walk_matlab(name, file[name]))
    return Contents(arrays, matlab=True)


def _walk_group(
    prefix: str, group: Any, parents: tuple[Any, ...], cleanup: ExitStack
) -> Iterator[tuple[str, Stored]]:
    parents = (*parents, group)  # a link may lead back to one of these
    for name, node in group.items():
        if node is None:
            yield prefix + name, Stored((), "a broken link")
            continue
        if node.id.fileno != group.id.fileno:  # closing a file leaves its links open
            cleanup.enter_context(node.file)
        if isinstance(node, h5py.Dataset):
            own = Path(parents[0].filename)
            yield prefix + name, replace(_dataset(node), other_files=partial(other_files, node, own))
        elif isinstance(node, h5py.Group) and node not in parents:
            yield from _walk_group(f"{prefix}{name}/", node, parents, cleanup)


def _dataset(node: Any) -> Stored:
    array = stored(node.shape or (), node.dtype, reader(node))
    if "DIMENSION_LIST" not in node.attrs:  # NetCDF-4 gives it to every array
        return array
    scales = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in node.dims]
    return unpacked(array, node.dtype, node.attrs, tuple(scales) if all(scales) else ())


def _walk_matlab(name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    def follow(element: str, reference: Any) -> Iterator[tuple[str, Stored]]:
        return _walk_matlab(element, node.file[reference])

    kind = _matlab_class(node)
    if node.attrs.get("MATLAB_empty"):
        yield name, Stored((), "empty")
    elif "MATLAB_sparse" in node.attrs:
        yield name, Stored((), "a sparse matrix")
    elif isinstance(node, h5py.Group):
        for field, child in node.items():
            if _holds_references(child) and not _matlab_class(child):  # one field of a struct array
                yield from walk_elements(reader(child)(()).T, name, field, follow)
            else:
                yield from _walk_matlab(f"{name}.{field}", child)
    elif _holds_references(node):
        yield from walk_elements(reader(node)(()).T, name, None, follow)
    elif kind == "logical":
        yield name, transposed(Stored(node.shape, "true/false", reader(node)))
    elif kind and not kind.startswith(_MATLAB_NUMBERS):
        yield name, Stored((), f"a MATLAB {kind}")
    else:
        yield name, transposed(stored(node.shape, node.dtype, reader(node)))


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _is_octave(node: Any) -> bool:
    return isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs and "value" in node


def _walk_octave(name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    """The arrays in one variable of Octave's `save -hdf5`, under the names that Octave gives them.

    Each variable is a group of a `type` and a `value`, whose axes are reversed.
    """
    kind = bytes(node["type"][()]).rstrip(b"\0").decode()
    value = node["value"]
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        yield name, Stored((), "empty")
    elif kind == "cell":
        yield from walk_elements(_cells(node), name, None, _walk_octave)
    elif kind == "struct":
        for field, child in value.items():
            yield from walk_elements(_cells(child), name, field, _walk_octave)
    elif kind == "scalar struct":
        for field, child in value.items():
            yield from _walk_octave(f"{name}.{field}", child)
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
