"""HDF5's compression filters. h5py has gzip, LZF and SZIP, and the package hdf5plugin has most others."""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from typing import Any

import h5py
from numpy.typing import NDArray

from airlink.errors import BadInput
from channel_server.files.formats.hdf5_links import datasets_behind

_PACKAGE = "hdf5plugin"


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
    for part in datasets_behind(dataset):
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
