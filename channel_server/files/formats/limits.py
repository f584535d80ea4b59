"""How much a file may declare for its size. Each limit is checked before any value is read.

Compression, fill values, sparse matrices, ranges and links all let a few bytes stand for any number of
values. Measured or simulated values take up room, so a large file is allowed more in proportion.
"""

from collections.abc import Iterable
from pathlib import Path

from airlink.errors import BadInput
from channel_server.files.formats.stored import Stored

_FREE_VALUES = 1 << 24
_VALUES_PER_BYTE = 50
_FREE_ARRAYS = 20_000
_BYTES_PER_ARRAY = 10
_MOST_ARRAYS = 1_000_000
MOST_DROPS = 50_000_000  # or set-ups. The survey of a file keeps a few numbers for each.


class TooLarge(BadInput):
    """Its text lacks the file's name."""


class Allowance:
    """What one file may hold, and a count of the arrays that were found in it so far."""

    def __init__(self, path: Path) -> None:
        self.size = path.stat().st_size
        self.values = _values_for(self.size)
        self.arrays = min(_FREE_ARRAYS + self.size // _BYTES_PER_ARRAY, _MOST_ARRAYS)
        self._found = 0

    def count(self, arrays: int) -> None:
        """Groups, cells and fields count too, once for each way that leads to them."""
        self._found += arrays
        if self._found > self.arrays:
            raise TooLarge(
                f"it has more than {self.arrays:,} arrays, cells and groups, which is the limit for a file "
                f"of {self.size:,} bytes. Save only what is needed, joined in one array."
            )


def check_values(name: str, values: int, path: Path, arrays: Iterable[Stored]) -> None:
    """Refuse to read so many `values` from `arrays`, if their files are too small to hold them."""
    size = path.stat().st_size
    if values > _values_for(size):
        size += sum(other.stat().st_size for other in {p for array in arrays for p in array.other_files()})
    if values > _values_for(size):
        raise TooLarge(
            f"{name} has {values:,} values, and the limit for a file of {size:,} bytes is "
            f"{_values_for(size):,}. If its shape is right, save it in full and without compression."
        )


def _values_for(size: int) -> int:
    return max(_FREE_VALUES, _VALUES_PER_BYTE * size)
