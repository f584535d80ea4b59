"""Writing a file so that it is either whole or not there."""

import os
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
