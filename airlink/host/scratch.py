"""The temporary folder, and the sentence for a disk's error that no writer of a file has put in words."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from airlink.errors import CannotWrite
from airlink.host.files import REMEDIES, cannot_write

_SPARE_FOLDERS = 32
_SPARE_BYTES = 1 << 15


def _folder() -> Path:
    """Where Python has found none that it can write to, its first choice."""
    return Path(tempfile.tempdir or os.environ.get("TMPDIR") or "/tmp")


def cannot_write_scratch(error: OSError) -> CannotWrite:
    return cannot_write(_folder(), error, "to the temporary folder ", "set TMPDIR to another folder")


def check_scratch(folders: int = 0, size: int = _SPARE_BYTES) -> None:
    """Raises CannotWrite unless there is room for a file of this size, these folders and a few more."""
    try:
        with tempfile.TemporaryDirectory(prefix="airbed-", dir=_folder()) as probe:
            for number in range(folders + _SPARE_FOLDERS):
                Path(probe, str(number)).mkdir()
            Path(probe, "file").write_bytes(bytes(size))
    except OSError as error:
        raise cannot_write_scratch(error) from None


@contextmanager
def disk_errors_in_words() -> Iterator[None]:
    """Files that have a name of the user's are written by `atomic`, so the others are temporary ones."""
    try:
        yield
    except OSError as error:
        if error.errno in (None, errno.ENOENT) and not error.filename:
            check_scratch()  # `tempfile` and Matplotlib give no cause when they find no folder
        if error.errno not in REMEDIES or (isinstance(error, PermissionError) and not error.filename):
            raise
        path = Path(os.fsdecode(error.filename or _folder()))
        if path.is_relative_to(_folder()) and not isinstance(error, PermissionError):
            raise cannot_write_scratch(error) from None
        raise CannotWrite(f"Cannot use {path}: {error.strerror}. {REMEDIES[error.errno]}.") from None
