"""HDF5 files, among them NetCDF-4, and Octave's and MATLAB v7.3, which have each array's axes reversed.

Values may lie behind compression filters: h5py has gzip, LZF and SZIP, and the package hdf5plugin has most
others. They may lie in another file, by an external link, a virtual dataset or raw storage.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from airlink.errors import BadInput
from channel_server.files.formats.matlab import walk_elements
from channel_server.files.formats.netcdf import unpacked
from channel_server.files.formats.stored import Contents, Stored, stored, transposed

try:
    import_module("hdf5plugin")  # which gives its filters to h5py
    _REMEDY = "hdf5plugin lacks it. Name its plugin's folder in HDF5_PLUGIN_PATH, or save the file with gzip."
except ImportError:
    _REMEDY = "Install it with: pip install hdf5plugin\nFor containers, set AIRBED_PACKAGES=hdf5plugin."

_DEEPEST = 16  # virtual datasets within each other, which may form a circle
_MOST_NUMBERED = 1 << 20
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def open_hdf5(path: Path, cleanup: ExitStack, matlab: bool) -> Contents:
    file = cleanup.enter_context(h5py.File(path, "r"))
    if matlab:
        variables = [name for name in file if not name.startswith("#")]  # "#refs#" has the contents of cells
        arrays = dict(found for name in variables for found in _walk_matlab(name, file[name]))
        return Contents(arrays, matlab=True)
    plain = dict(_walk_group("", file, (), cleanup))
    variables = [name for name, node in file.items() if _is_octave(node)]
    if not variables:
        return Contents(plain)
    arrays = {name: array for name, array in plain.items() if name.split("/")[0] not in variables}
    for name in variables:
        arrays.update(_walk_octave(name, file[name]))
    return Contents(arrays, matlab=True, raw=plain)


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
            yield prefix + name, replace(_dataset(node), other_files=partial(_other_files, node, own))
        elif isinstance(node, h5py.Group) and node not in parents:
            yield from _walk_group(f"{prefix}{name}/", node, parents, cleanup)


def _dataset(node: Any) -> Stored:
    array = stored(node.shape or (), node.dtype, _reader(node))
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
                yield from walk_elements(_reader(child)(()).T, name, field, follow)
            else:
                yield from _walk_matlab(f"{name}.{field}", child)
    elif _holds_references(node):
        yield from walk_elements(_reader(node)(()).T, name, None, follow)
    elif kind == "logical":
        yield name, transposed(Stored(node.shape, "true/false", _reader(node)))
    elif kind and not kind.startswith(_MATLAB_NUMBERS):
        yield name, Stored((), f"a MATLAB {kind}")
    else:
        yield name, transposed(stored(node.shape, node.dtype, _reader(node)))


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
        yield name, transposed(Stored(value.shape, "true/false", _reader(value)))
    elif isinstance(value, h5py.Dataset) and kind.endswith(("matrix", "scalar")):
        yield name, transposed(stored(value.shape, value.dtype, _reader(value)))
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


def _reader(dataset: Any) -> Callable[[Any], NDArray[Any]]:
    """It indexes the dataset, and raises BadInput if that fails for want of a filter."""

    def read(index: Any) -> NDArray[Any]:
        try:
            values: NDArray[Any] = dataset[index]
        except OSError:
            if lacking := next(_missing_filters(dataset), None):
                raise BadInput(
                    f"{dataset.file.filename} needs the HDF5 filter {lacking}. {_REMEDY}"
                ) from None
            raise
        return values

    return read


def _missing_filters(dataset: Any) -> Iterator[str]:
    for part in _datasets_behind(dataset):
        pipeline = part.id.get_create_plist()
        for number, _, _, about in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                name = about.decode(errors="replace").partition(";")[0]  # a web address may follow
                yield f"{number} ({name})" if name else str(number)


def _other_files(dataset: Any, own: Path) -> set[Path]:
    """Raises BadInput if a part is missing, which HDF5 itself would read as zeros."""
    paths = {path.resolve() for part in _datasets_behind(dataset) for path in _files_of(part)}
    return paths - {own.resolve()}


def _files_of(dataset: Any) -> Iterator[Path]:
    home = Path(dataset.file.filename)
    yield home
    for name, *_ in dataset.external or ():
        yield _first([Path(_prefix("HDF5_EXTFILE_PREFIX", home), name)], name)


def _datasets_behind(dataset: Any, depth: int = 0) -> Iterator[Any]:
    """The dataset and, if it is virtual, its sources. Each is open until the next is asked for."""
    home = Path(dataset.file.filename)
    if depth > _DEEPEST:
        raise BadInput(f"the virtual datasets in {home} lead in a circle, or more than {_DEEPEST} deep.")
    yield dataset
    mapping = dataset.id.get_create_plist()
    for place in range(mapping.get_virtual_count() if dataset.is_virtual else 0):
        name = mapping.get_virtual_filename(place)
        inside = mapping.get_virtual_dsetname(place)
        if "%b" in name + inside:  # HDF5 numbers these itself, and ends the array at the first gap
            yield from _numbered(name, inside, home, depth)
        else:
            yield from _source(name, inside, home, depth)


def _numbered(name: str, inside: str, home: Path, depth: int) -> Iterator[Any]:
    for number in map(str, range(_MOST_NUMBERED)):
        try:
            yield from _source(name.replace("%b", number), inside.replace("%b", number), home, depth)
        except BadInput:
            return


def _source(name: str, inside: str, home: Path, depth: int) -> Iterator[Any]:
    name = name.replace("%%", "%")
    inside = inside.replace("%%", "%")
    path = home if name == "." else _first(_searched(Path(name), home), name)
    with h5py.File(path, "r") as file:
        if not isinstance(dataset := file.get(inside), h5py.Dataset):
            raise BadInput(f"some of its values should be the array {inside} in {path}, which is not there.")
        yield from _datasets_behind(dataset, depth + 1)


def _searched(name: Path, home: Path) -> list[Path]:
    """Where HDF5 looks for a virtual dataset's source, in its order."""
    short = Path(name.name) if name.is_absolute() else name
    given = [Path(folder) for folder in _prefix("HDF5_VDS_PREFIX", home).split(":") if folder]
    folders = [*given, home.parent, Path(), home.resolve().parent]
    places = [folder / short for folder in folders]
    return [name, *places] if name.is_absolute() else places


def _prefix(variable: str, home: Path) -> str:
    return os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent))


def _first(places: list[Path], name: str) -> Path:
    for place in places:
        if place.is_file():
            return place
    raise BadInput(f"some of its values lie in {name}, which cannot be found. Put that file back.")
