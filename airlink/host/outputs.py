"""Standard output and error on a full disk. A line that cannot be printed does not stop the work."""

import io
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from airlink.host.files import REMEDIES, cannot_write

_NAMES = {1: "standard output", 2: "standard error"}
_failures: dict[int, OSError] = {}


def drop_what_cannot_be_printed() -> None:
    """From now on, in this process and its forks. `lost_output` tells whether it has happened."""
    for number, stream in zip(_NAMES, (sys.stdout, sys.stderr), strict=True):
        if isinstance(stream, io.TextIOWrapper):
            raw: Any = getattr(stream.buffer, "raw", stream.buffer)
            raw.write = partial(_write, raw.write, number)


def _write(write: Callable[[bytes], int], number: int, data: bytes) -> int:
    try:
        return write(data)
    except OSError as error:
        if error.errno not in REMEDIES:
            raise
        _failures[number] = error
        return len(data)


def lost_output() -> str | None:
    """A sentence, if anything was dropped."""
    if sys.stdout:
        with suppress(BrokenPipeError):
            sys.stdout.flush()
    if not _failures:
        return None
    number = min(_failures)
    name = _NAMES[number]
    with suppress(OSError):
        name += f" to {Path(f'/proc/self/fd/{number}').readlink()}"
    return str(cannot_write(name, _failures[number], otherwise="send it elsewhere"))
