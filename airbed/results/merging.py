"""Joining what the air wrote for each batch into one file, with one batch's array in memory at a time."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from airlink.errors import RunFailed
from airlink.host.files import atomic

_Layout = tuple[tuple[int, ...], np.dtype[Any]]


def merge(batches: list[tuple[Path, int]], out: Path) -> None:
    """`batches` has each one's file and number of drops, in order. What a batch lacks becomes NaN."""
    layouts: dict[str, _Layout] = {}
    for path, _ in batches:
        for name, (shape, dtype) in _layouts(path).items():
            known, kind = layouts.get(name, (shape, dtype))
            if known != shape:
                raise RunFailed(
                    f"{name} has the shape {known} in some drops and {shape} in others. Keep one."
                )
            layouts[name] = shape, np.result_type(kind, dtype)
    drops = sum(count for _, count in batches)
    with atomic(out) as file, zipfile.ZipFile(file, "w") as archive:
        for name, (shape, dtype) in layouts.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (drops, *shape)}
                np.lib.format.write_array_header_1_0(member, header)
                for path, count in batches:
                    with ExitStack() as stack:
                        found = stack.enter_context(np.load(path)) if path.exists() else {}
                        array = found[name] if name in found else np.full((count, *shape), np.nan)
                    member.write(array.astype(dtype, copy=False).tobytes())


def _layouts(path: Path) -> dict[str, _Layout]:
    """Each array's shape for one drop, and its type, from the headers alone."""
    layouts: dict[str, _Layout] = {}
    if path.exists():
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    np.lib.format.read_magic(member)
                    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                layouts[name.removesuffix(".npy")] = shape[1:], dtype
    return layouts
