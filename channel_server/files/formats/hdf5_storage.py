"""How an HDF5 array's values are stored: behind compression filters, and in other files.

h5py has the filters gzip, LZF and SZIP, and the package hdf5plugin has most others. Values lie in another
file by an external link, a virtual dataset or raw storage.
"""

import os
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from airlink.errors import BadInput

_PACKAGE = "hdf5plugin"
_DEEPEST = 16  # virtual datasets within each other, which may form a circle
_MOST_NUMBERED = 1 << 20


@cache
def load_filters() -> bool:
    """Whether the package is there. Importing it gives its filters to h5py."""
    try:
        import_module(_PACKAGE)
    except ImportError:
        return False
    return True


def reader(dataset: Any) -> Callable[[Any], NDArray[Any]]:
    """It indexes the dataset, and raises BadInput if that fails for want of a filter."""

    def read(index: Any) -> NDArray[Any]:
        try:
            values: NDArray[Any] = dataset[index]
        except OSError:
            if lacking := next(_missing_filters(dataset), None):
                raise BadInput(
                    f"{dataset.file.filename} needs the HDF5 filter {lacking}. {_remedy()}"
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


def _remedy() -> str:
    if load_filters():
        return (
            f"{_PACKAGE} lacks it. Name its plugin's folder in HDF5_PLUGIN_PATH, or save the file with gzip."
        )
    return f"Install it with: pip install {_PACKAGE}\nFor containers, set AIRBED_PACKAGES={_PACKAGE}."


def other_files(dataset: Any, own: Path) -> set[Path]:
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
