"""NumPy's .npy and .npz. Only headers and raw numbers are read, so nothing is ever unpickled."""

import math
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from channel_server.files.formats.limits import Allowance
from channel_server.files.formats.stored import Box, Contents, Stored, stored

_WINDOW_BYTES = 16 << 20
_HEADER_BYTES = 10_240  # NumPy refuses a longer header, but only when it has read it
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and extra field that follow it


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        return Contents({path.stem: _mapped(path, 0, file, path.stat().st_size)}, unnamed=True)


def open_npz(path: Path, cleanup: ExitStack) -> Contents:
    archive = cleanup.enter_context(ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    Allowance(path).count(len(members))
    return Contents({m.filename.removesuffix(".npy"): _open_member(path, archive, m) for m in members})


def _open_member(path: Path, archive: ZipFile, member: ZipInfo) -> Stored:
    @cache
    def inflate() -> NDArray[Any]:
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def verify() -> None:
        with archive.open(member) as file:  # checks the CRC on reaching the end
            while file.read(1 << 20):
                pass

    if member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):  # zipfile unpacks the others with no bound
        return Stored((), "compressed in another way than by numpy.savez_compressed")
    if member.header_offset < 0:
        raise ValueError(f"{member.filename} lies outside the archive")
    with path.open("rb") as raw, archive.open(member) as file:
        raw.seek(member.header_offset)
        start = member.header_offset + _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size)))
        if member.compress_type == ZIP_STORED:
            return replace(_mapped(path, start, file, member.file_size), verify=verify)
        shape, _, dtype, _ = _read_header(file, member.file_size)
    return stored(shape, dtype, lambda box: inflate()[box])


def _read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """The array's shape, whether it is in Fortran's order, its element type, and where its values begin."""
    file = BytesIO(file.read(_HEADER_BYTES))
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0:
        raise ValueError("an array has a negative size")
    if size < needed and not dtype.hasobject:
        raise ValueError(f"an array of {needed} bytes ends after {size}")
    return shape, fortran, dtype, file.tell()


def _mapped(path: Path, start: int, file: IO[bytes], size: int) -> Stored:
    """The .npy `file`, whose `size` bytes lie in `path` from `start` on."""
    shape, fortran, dtype, header = _read_header(file, size)
    strides = [
        dtype.itemsize * math.prod(shape[:n] if fortran else shape[n + 1 :]) for n in range(len(shape))
    ]

    def copy(box: Box) -> NDArray[Any]:
        """It maps only the bytes that the box spans, since a file may be larger than `ulimit -v`."""
        first = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        last = sum((part.stop - 1) * stride for part, stride in zip(box, strides, strict=True))
        window = np.memmap(path, np.uint8, "r", start + header + first, last - first + dtype.itemsize)
        return np.array(np.ndarray([part.stop - part.start for part in box], dtype, window, 0, strides))

    array = stored(shape, dtype, lambda box: in_windows(copy, strides, box))
    return replace(array, order=tuple(reversed(range(len(shape)))) if fortran else ())


def in_windows(copy: Callable[[Box], NDArray[Any]], strides: Sequence[int], box: Box) -> NDArray[Any]:
    """Read a box through `copy`, which maps the file afresh each time.

    Mapped pages count as the process's memory, and a batch along a fast axis touches all of them. So a box
    that spans much of the file is read in halves, each through a map of its own.
    """
    spans = [(part.stop - part.start - 1) * stride for part, stride in zip(box, strides, strict=True)]
    if sum(spans) <= _WINDOW_BYTES:
        return copy(box)
    axis = spans.index(max(spans))
    middle = (box[axis].start + box[axis].stop) // 2
    halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
    parts = [in_windows(copy, strides, (*box[:axis], half, *box[axis + 1 :])) for half in halves]
    return np.concatenate(parts, axis)
