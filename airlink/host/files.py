"""Writing a file so that it is either whole or not there, and telling whether one has been written."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from airlink.errors import RunFailed


def cannot_write(path: Path, error: OSError) -> RunFailed:
    return RunFailed(f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere.")


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes its name only when all of it is on disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def stamp(path: Path) -> str:
    """It changes whenever the file is written or replaced, even by a copy that keeps its time."""
    status = path.stat()
    if status.st_ctime_ns % 10**9 == 0:  # this file system counts in seconds, so the next write could hide
        time.sleep(min(max(status.st_ctime + 2 - time.time(), 0), 2))
        status = path.stat()
    return f"{status.st_ino}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns};"
