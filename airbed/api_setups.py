"""The arrays of `airbed.run(setups=...)` as a file, which is how the air takes them."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from airlink.errors import BadInput
from airlink.host.files import cannot_write


@contextmanager
def scratch_file(setups: object) -> Iterator[Path]:
    """An .npz file of the arrays. An entry of None is left out, and so are the notes that `loadmat` adds."""
    if not isinstance(setups, Mapping):
        raise BadInput(
            'setups should be a path, or arrays by name, such as {"gain_db": gains}, '
            f"and not of type {type(setups).__name__}."
        )
    given = ((str(name), value) for name, value in setups.items() if value is not None)
    arrays = {name: _numbers(name, value) for name, value in given if not name.startswith("__")}
    with tempfile.TemporaryDirectory(prefix="airbed-setups-") as folder:
        path = Path(folder, "setups.npz")
        try:
            with ZipFile(path, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, array, allow_pickle=False)
        except OSError as error:
            raise cannot_write(path, error) from None
        yield path


def _numbers(name: str, value: Any) -> NDArray[Any]:
    if np.ma.is_masked(value):
        raise BadInput(f"setups[{name!r}] has masked entries. Fill them in: -inf dB is a link with no gain.")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(0, object)
    if array.dtype.kind not in "biufc":
        raise BadInput(f"setups[{name!r}] should be an array of numbers, with rows of equal length.")
    return array
