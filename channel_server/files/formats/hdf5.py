"""HDF5 files, among them NetCDF-4, and Octave's and MATLAB v7.3, which have each array's axes reversed.

Values may lie behind compression filters: h5py has gzip, LZF and SZIP, and the package hdf5plugin has most
others. They may lie in another file, by an external link, a virtual dataset or raw storage.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from airlink.errors import BadInput
from channel_server.files.formats.compact import empty, progression, sparse
from channel_server.files.formats.limits import Allowance, TooLarge
from channel_server.files.formats.matlab import walk_elements
from channel_server.files.formats.netcdf import unpacked
from channel_server.files.formats.stored import Contents, Stored, stored, transposed
from channel_server.files.formats.writers import without_writer

Found = Iterator[tuple[str, Stored]]

try:
    import_module("hdf5plugin")  # which gives its filters to h5py
    _REMEDY = "hdf5plugin lacks it. Name its plugin's folder in HDF5_PLUGIN_PATH, or save the file with gzip."
except ImportError:
    _REMEDY = "Install it with: pip install hdf5plugin\nFor containers, set AIRBED_PACKAGES=hdf5plugin."

_DEEPEST = 16  # virtual datasets within each other, which may form a circle
_MOST_NUMBERED = 1 << 20
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
_MOST_DESCRIBING_BYTES = 1024
_FREE_CHUNKS = 100_000
_FREE_CHUNK_BYTES = 1 << 28


def open_hdf5(path: Path, cleanup: ExitStack, matlab: bool) -> Contents:
    file = cleanup.enter_context(_open(path))
    walker = _Walker(path, cleanup)
    if matlab:
        variables = [name for name in file if not name.startswith("#")]  # "#refs#" has the contents of cells
        arrays = dict(found for name in variables for found in walker.matlab(name, file[name]))
        return Contents(arrays, matlab=True)
    plain = dict(walker.group("", file, ()))
    variables = [name for name, node in file.items() if _is_octave(node)]
    if not variables:
        return Contents(plain)
    tops = set(variables)
    arrays = {name: array for name, array in plain.items() if name.split("/")[0] not in tops}
    for name in variables:
        arrays.update(walker.octave(name, file[name]))
    return Contents(arrays, matlab=True, raw=plain)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Where locks work, it asks for HDF5's default: a program that has the file open already must agree."""
    with without_writer(path) as locked, h5py.File(path, "r", locking=None if locked else False) as file:
        yield file


class _Walker:
    """It finds a file's arrays, under the names that the program that wrote them would use."""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        self._path = path
        self._cleanup = cleanup
        self._allowance = Allowance(path)

    def group(self, prefix: str, group: Any, parents: tuple[Any, ...]) -> Found:
        parents = (*parents, group)  # a link may lead back to one of these
        self._allowance.count(len(group))
        for name in group:
            if (node := group.get(name)) is None:
                yield prefix + name, Stored((), "a broken link")
                continue
            if node.id.fileno != group.id.fileno:  # closing a file leaves its links open
                self._cleanup.enter_context(node.file)
            if isinstance(node, h5py.Dataset):
                yield prefix + name, self._plain(node)
            elif isinstance(node, h5py.Group) and node not in parents:
                yield from self.group(f"{prefix}{name}/", node, parents)

    def _array(self, node: Any) -> Stored:
        array = stored(node.shape or (), node.dtype, _reader(node))
        return replace(array, other_files=partial(_other_files, node, self._path))

    def _plain(self, node: Any) -> Stored:
        array = self._array(node)
        if "DIMENSION_LIST" not in node.attrs:  # NetCDF-4 gives it to every array
            return array
        scales = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in node.dims]
        return unpacked(array, node.dtype, node.attrs, tuple(scales) if all(scales) else ())

    def _by_columns(self, node: Any, logical: bool) -> Stored:
        array = transposed(self._array(node))
        return replace(array, kind="true/false") if logical else array

    def _sparse(self, shape: tuple[int, int], logical: bool, starts: Any, rows: Any, values: Any) -> Stored:
        """MATLAB leaves out the rows and values of one that is all zero."""

        def vector(node: Any, entries: slice) -> NDArray[Any]:
            return self._array(node).read((entries, *[slice(0, 1)] * (node.ndim - 1))).ravel()

        kind = "true/false" if logical else "real" if values is None else self._array(values).kind
        return sparse(shape, kind, *(partial(vector, node) for node in (starts, rows, values)))

    def matlab(self, name: str, node: Any) -> Found:
        def elements(references: Any, field: str | None) -> Found:
            self._allowance.count(references.size)
            return walk_elements(
                _reader(references)(()).T, name, field, lambda inner, to: self.matlab(inner, node.file[to])
            )

        kind = _matlab_class(node)
        if node.attrs.get("MATLAB_empty"):
            yield name, empty(_few(node))
        elif "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            yield name, self._sparse(shape, kind == "logical", *map(node.get, ("jc", "ir", "data")))
        elif isinstance(node, h5py.Group):
            self._allowance.count(len(node))
            for field, child in node.items():
                if _holds_references(child) and not _matlab_class(child):  # one field of a struct array
                    yield from elements(child, field)
                else:
                    yield from self.matlab(f"{name}.{field}", child)
        elif _holds_references(node):
            yield from elements(node, None)
        elif kind and not kind.startswith(_MATLAB_NUMBERS):
            yield name, Stored((), f"a MATLAB {kind}")
        else:
            yield name, self._by_columns(node, kind == "logical")

    def octave(self, name: str, node: Any) -> Found:
        """One variable of `save -hdf5`: a group of a `type` and a `value`, whose axes are reversed.

        Octave saves diagonal and permutation matrices, and the results of `find`, as full ones.
        """
        self._allowance.count(1)
        kind = _few(node["type"]).tobytes().rstrip(b"\0").decode()
        value = node["value"]
        if "OCTAVE_EMPTY_MATRIX" in node.attrs:
            yield name, empty(_few(value))
        elif kind == "cell":
            yield from walk_elements(_cells(node), name, None, self.octave)
        elif kind == "struct":
            for field, child in value.items():
                yield from walk_elements(_cells(child), name, field, self.octave)
        elif kind == "scalar struct":
            for field, child in value.items():
                yield from self.octave(f"{name}.{field}", child)
        elif kind.startswith("sparse"):
            shape = int(_few(value["nr"])[0]), int(_few(value["nc"])[0])
            yield name, self._sparse(shape, "bool" in kind, value["cidx"], value["ridx"], value["data"])
        elif kind in ("range", "double_range"):
            first, limit, step = _few(value)[0].item()
            length = value.attrs.get("OCTAVE_RANGE_NELEM")
            yield name, progression(first, limit, step, None if length is None else int(length))
        elif kind.startswith("float complex") and value.dtype.itemsize > 8:  # it has the spacing of doubles
            yield name, Stored((), "single and complex, which Octave's save -hdf5 garbles: use save -v7")
        elif isinstance(value, h5py.Dataset) and kind.endswith(("matrix", "scalar", "bool")):
            array = self._by_columns(value, kind.startswith("bool"))
            yield name, array if array.shape else _as_matrix(array)
        else:
            yield name, Stored((), f"an Octave {kind}")


def _as_matrix(number: Stored) -> Stored:
    """Of 1 x 1, as every other format of Octave and MATLAB has it."""
    return replace(number, shape=(1, 1), read=lambda box: np.reshape(number.read(()), (1, 1)))


def _few(dataset: Any) -> NDArray[Any]:
    """The values of a dataset that only describes another."""
    if dataset.nbytes > _MOST_DESCRIBING_BYTES:
        raise ValueError(f"{dataset.name} is too long")
    return np.ravel(_reader(dataset)(()))


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _is_octave(node: Any) -> bool:
    if not (isinstance(node, h5py.Group) and "value" in node):
        return False
    # Where Octave fails to save a variable, it leaves the type and no mark.
    kind = node.get("type")
    failed = isinstance(kind, h5py.Dataset) and kind.dtype == "S21" and kind.shape == ()
    return "OCTAVE_NEW_FORMAT" in node.attrs or (failed and kind[()] == b"float complex matrix")


def _cells(node: Any) -> NDArray[Any]:
    """A cell array's groups, which are named _0, _1, … column by column."""
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return np.empty(0, object)
    value = node["value"]
    cells = np.empty(len(value) - 1, object)
    for name, child in value.items():
        if name != "dims":
            cells[int(name[1:])] = child
    return cells.reshape(_few(value["dims"])).T


def _reader(dataset: Any) -> Callable[[Any], NDArray[Any]]:
    """It indexes the dataset, and raises BadInput if that fails for want of a filter."""

    def read(index: Any) -> NDArray[Any]:
        _check_chunks(dataset)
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


def _check_chunks(dataset: Any) -> None:
    """HDF5 unpacks a chunk whole, and needs some kB for each that a read meets, even if it is not written."""
    if chunk := dataset.chunks:
        count = math.prod(-(-length // side) for length, side in zip(dataset.shape, chunk, strict=True))
        chunk_bytes = math.prod(chunk) * dataset.dtype.itemsize
        if count > _FREE_CHUNKS or chunk_bytes > _FREE_CHUNK_BYTES:
            allowance = Allowance(Path(dataset.file.filename))
            if count > max(_FREE_CHUNKS, allowance.size // 8) or chunk_bytes > 16 * allowance.values:
                raise TooLarge(
                    f"{dataset.name} has {count:,} x {chunk_bytes:,} bytes in chunks, which is over the "
                    f"limit for a file of {allowance.size:,} bytes. Save it with chunks of about 1 MB."
                )


def _missing_filters(dataset: Any) -> Iterator[str]:
    for part in _datasets_behind(dataset):
        pipeline = part.id.get_create_plist()
        for number, _, _, about in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                name = about.decode(errors="replace").partition(";")[0]  # a web address may follow
                yield f"{number} ({name})" if name else str(number)


def _other_files(dataset: Any, own: Path) -> set[Path]:
    """Raises BadInput if a part is missing, which HDF5 itself would read as zeros."""
    paths: set[Path] = set()
    allowance = Allowance(own)
    for part in _datasets_behind(dataset):
        if part is not dataset:  # its own are checked when it is read
            _check_chunks(part)
        found = {path.resolve() for path in _files_of(part, own)}
        allowance.count(int(found <= paths))  # each source may be a virtual dataset of the same sources
        paths |= found
    return paths - {own.resolve()}


def _files_of(dataset: Any, own: Path) -> Iterator[Path]:
    home = Path(dataset.file.filename)
    if home != own:
        with without_writer(home):
            yield home
    left = dataset.nbytes
    for name, offset, size in dataset.external or ():
        path = _first([Path(_prefix("HDF5_EXTFILE_PREFIX", home), name)], name)
        if left > 0 and path.stat().st_size < offset + min(size, left):
            raise BadInput(f"some of its values lie in {name}, which is cut short. Copy or save it again.")
        left -= size
        yield path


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
    with _open(path) as file:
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
