"""Writing a file so that it is whole or not there and costs no other, and telling whether one was written."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from airlink.errors import BadInput, CannotWrite
from airlink.host.writers import WRITER, has_ended, is_unlocked, lock, this_writer

FORCE = "--force (in Python, force=True)"
REMEDIES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Remove files that count against your quota",
    errno.EFBIG: "Raise the limit on a file's size (`ulimit -f`)",
    errno.ENAMETOOLONG: "Use a shorter name",
    errno.EROFS: "Mount it for writing",
    errno.EACCES: "Check its owner and permissions",
    errno.EPERM: "Check its owner and permissions",
}
_FEW_INODES = 5000  # what has failed may have given its own back by now
_DRAFT = re.compile(rf"\.(?P<name>.+?)\.{WRITER}\.tmp")


def cannot_write(
    path: Path | str, error: OSError, kind: str = "", otherwise: str = "write elsewhere"
) -> CannotWrite:
    return CannotWrite(f"Cannot write {kind}{path}: {cause_and_remedy(Path(path), error, otherwise)}")


def cause_and_remedy(path: Path, error: OSError, otherwise: str) -> str:
    cause, remedy = error.strerror or error, REMEDIES.get(error.errno or 0)
    if error.errno == errno.ENOSPC and error.filename and _lacks_inodes(path):
        cause, remedy = f"{cause} for more files (inodes)", "Remove some files"
    return f"{cause}. {remedy}, or {otherwise}." if remedy else f"{cause}. Try to {otherwise}."


def _lacks_inodes(path: Path) -> bool:
    """The error is that of a full disk, though `df` shows room."""
    for folder in (path, *path.parents) if hasattr(os, "statvfs") else ():
        with suppress(OSError):
            disk = os.statvfs(folder)
            return bool(disk.f_files) and disk.f_favail < min(disk.f_bavail, _FEW_INODES)
    return False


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
def atomic(path: Path, numbered: bool = False) -> Iterator[BinaryIO]:
    """A file that takes its name only when all of it is on disk.

    It removes the drafts that killed writers of this file have left. That takes a look at the whole folder,
    so for the many `numbered` files of a locked folder it is left to whoever takes the lock.
    """
    draft = draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not numbered:
            remove_drafts(path.parent, path.name.__eq__)
        with draft.open("wb") as file:
            lock(file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{this_writer()}.tmp")


def remove_drafts(folder: Path, is_ours: Callable[[str], object], locked: bool = False) -> None:
    """Remove what killed processes have left of the files whose names `is_ours` accepts.

    With `locked`, the caller holds the lock without which nobody writes those files.
    """
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208
            named = _DRAFT.fullmatch(name)
            if named and is_ours(named["name"]) and (locked or _is_abandoned(folder / name, named)):
                with suppress(OSError):
                    (folder / name).unlink()


def _is_abandoned(draft: Path, named: re.Match[str]) -> bool:
    unlocked = is_unlocked(draft) if draft.is_file() else None
    ended = has_ended(named["pid"], named["machine"])
    return bool(unlocked) if ended is None else ended and unlocked is not False


def write_text(path: Path, text: str, numbered: bool = False) -> None:
    with atomic(path, numbered) as file:
        file.write(text.encode())


def stamp(path: Path) -> str:
    """It changes whenever the file is written or replaced, even by a copy that keeps its time."""
    status = path.stat()
    if status.st_ctime_ns % 10**9 == 0:  # this file system counts in seconds, so the next write could hide
        time.sleep(min(max(status.st_ctime + 2 - time.time(), 0), 2))
        status = path.stat()
    return f"{status.st_ino}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns};"
