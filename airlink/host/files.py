"""Writing a file so that it is whole or not there and costs no other, and telling whether one was written."""

import glob
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from airlink.errors import BadInput, RunFailed

FORCE = "--force (in Python, force=True)"


def cannot_write(path: Path, error: OSError) -> RunFailed:
    return RunFailed(f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere.")


def refuse_to_overwrite(path: Path, is_own: Callable[[Path], bool], what: str, force: bool = False) -> None:
    """Raise BadInput if writing `what` here would lose something that is not an earlier one.

    `is_own` tells from a file's content. `force` gives up a file or a link, and never a folder.
    """
    if not os.path.lexists(path):
        return
    link = path.is_symlink()
    if not link and path.is_dir():
        raise in_the_way(path)
    with suppress(OSError):  # a file that cannot be read is not known to be ours
        if force or (not link and path.is_file() and is_own(path)):
            return
    raise BadInput(
        f"This would overwrite {path}. Airbed did not write it as {what}, or it has been edited. "
        f"Move it, write elsewhere, or add {FORCE}."
    )


def in_the_way(folder: Path) -> BadInput:
    return BadInput(
        f"The folder {folder} is in the way, and Airbed did not write it. Move it, or write elsewhere."
    )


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


def drafts_of(path: Path) -> list[Path]:
    """What `atomic` left of this file when its process was killed."""
    return list(path.parent.glob(f".{glob.escape(path.name)}.[0-9]*.tmp"))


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
