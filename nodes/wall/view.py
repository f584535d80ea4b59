"""What a walled node sees of the file system. The broker asks this about every path.

A node has its own folder, and reads libraries. Of any other file, a live node learns only that it is there,
so that a scheme which looks for one is told why it gets none. A replay does not learn even that.

Nodes behind the whole wall can change nothing that is seen here. If a run had less, its replay is also kept
from whatever changed while it went on.
"""

import errno
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from airlink.host.system import working_directory
from nodes.wall.libraries import Libraries, is_within

CHANGED = "changed"  # in the scratch folder: names a library's file or folder that changed during the run
_SHARED_LIBRARY = re.compile(r".*\.so(\.[\w.]+)?")
_CACHE_SIZE = 1 << 14
_ELF = b"\x7fELF"
_KERNEL_FOLDERS = {"/dev", "/proc", "/sys"}
_PYCACHE = "__pycache__"  # Python writes there at any time, and can do without


class OpenRun(NamedTuple):
    """A run whose nodes had no whole wall, in seconds since 1970."""

    began: float
    ended: float
    could_write: bool  # not even files were kept from them


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


class View:
    """Paths are absolute text, as each of a node's lookups passes here. Each refusal is an OSError."""

    def __init__(self, libraries: Libraries, scratch: Path, replay: bool, run: OpenRun | None) -> None:
        self._libraries = libraries
        self._scratch = str(scratch)
        self._replay = replay
        self._user_folder = None if replay else working_directory()
        self._run = run
        self._hidden = {self._scratch, "/proc", *libraries.hidden}
        self._ancestors = {
            str(folder) for path in (*libraries.readable, self._scratch) for folder in Path(path).parents
        } | {self._scratch, *libraries.listable}
        self._followed: Callable[[str], str] = lru_cache(_CACHE_SIZE)(self._follow)  # no node can make a link
        self._listing: Callable[[str], str] = cache(self._make_listing)
        self._has_shared_library: Callable[[str], bool] = cache(self._find_shared_library)

    def resolve(self, path: str, follow: bool) -> str:
        """Without links and dots. It follows no link that a node could have made, nor one in /proc."""
        here = ""
        names = [name for name in path.split("/") if name not in ("", ".")]
        for left, name in zip(range(len(names), 0, -1), names, strict=True):
            here = here.rpartition("/")[0] if name == ".." else f"{here}/{name}"
            if follow or left > 1:
                here = self._followed(here)
        return here or "/"

    def _follow(self, path: str) -> str:
        if path.startswith("/proc/") or not os.path.islink(path):  # noqa: PTH114
            return path
        if self._changed(path):
            raise _error(errno.ENOENT)
        return os.path.realpath(path).rstrip("/")

    def is_own(self, path: str, thread: int) -> bool:
        """Whether it lies in the folder of that thread's process, which is named by the process's id."""
        if not path.startswith(self._scratch + "/"):
            return False
        process = path[len(self._scratch) + 1 :].partition("/")[0]
        return process.isdigit() and os.access(f"/proc/{process}/task/{thread}", os.F_OK)

    def shadowed_file(self, path: str) -> str:
        """For a path in a node's own folder: the user's file that it would name but for the wall, if any.

        A scheme that found none would quietly do without it. This way it opens it, and is told the remedy.
        """
        if self._user_folder and not os.path.lexists(path):
            theirs = self._user_folder / path[len(self._scratch) + 1 :].partition("/")[2]
            if theirs.is_file():
                return str(theirs)
        return path

    def look_up(self, path: str) -> bool:
        """For a path outside the node's own folder: whether more may be shown than that it is there."""
        if self._is_library(path):
            return True
        if path in self._ancestors:
            return False
        if is_within(path, self._hidden):
            raise _error(errno.ENOENT)
        if not self._replay or self._has_shared_library(path):  # the loader skips a folder that it cannot see
            return False
        if Path(path).is_symlink() and not self._changed(path):
            return self.look_up(os.path.realpath(path))
        raise _error(errno.ENOENT)

    def to_read(self, path: str) -> str:
        """For a path outside the node's own folder: what to open in its place."""
        if self._is_library(path):
            return self._listing(path) if self._changed(path) and Path(path).is_dir() else path
        if path in self._libraries.listable:
            return self._listing(path)
        self.look_up(path)
        os.lstat(path)
        raise _error(errno.EACCES)

    def _is_library(self, path: str) -> bool:
        if self._libraries.holds(path):
            self._check_unchanged(path.rpartition("/")[0])
        elif not self._is_shared_library(path):
            return False
        self._check_unchanged(path)
        return True

    def _is_shared_library(self, path: str) -> bool:
        """Compiled code may lie anywhere: LD_LIBRARY_PATH, or a path inside another library, leads to it."""
        if not _SHARED_LIBRARY.fullmatch(path) or is_within(path, self._hidden):
            return False
        with suppress(OSError):
            if Path(path).is_file():
                with Path(path).open("rb") as file:
                    return file.read(len(_ELF)) == _ELF
        return False

    def _find_shared_library(self, folder: str) -> bool:
        with suppress(OSError):
            files = map(str, Path(folder).iterdir())
            return any(self._is_shared_library(file) and not self._changed(file) for file in files)
        return False

    def _make_listing(self, folder: str) -> str:
        """A project's folder may hold anything, as may one that has changed. This copy names only code."""
        copy = Path(self._scratch, f"listing-{os.urandom(8).hex()}")
        copy.mkdir()
        for path in Path(folder).iterdir():
            real = os.path.realpath(path)
            if (self._libraries.holds(real) or real in self._ancestors) and not self._is_new(path):
                (Path.mkdir if path.is_dir() else Path.touch)(copy / path.name)
        return str(copy)

    def _is_new(self, path: Path) -> bool:
        """A package goes by its first file, as its folder changes when Python compiles it."""
        first = path / "__init__.py"
        return str(path) not in self._ancestors and self._changed(str(first if first.exists() else path))

    def _check_unchanged(self, path: str) -> None:
        if not (self._run and self._changed(path)) or path in self._ancestors:
            return
        only_compiled = not self._run.could_write and self._changed(f"{path}/{_PYCACHE}")
        if only_compiled or path.endswith(f"/{_PYCACHE}"):
            return
        if f"/{_PYCACHE}/" in path:
            raise _error(errno.ENOENT)
        Path(self._scratch, CHANGED).write_bytes(os.fsencode(path))
        if not Path(path).is_dir():
            raise _error(errno.EACCES)

    def _changed(self, path: str) -> bool:
        """Whether that happened during an open run. No program can set a file's ctime."""
        run = self._run
        if run is None or is_within(path, _KERNEL_FOLDERS):
            return False
        try:
            status = os.lstat(path)
        except OSError:
            return False
        # A new hard link changes the ctime too, and conda makes one for each environment.
        linked = stat.S_ISREG(status.st_mode) and status.st_nlink > 1 and status.st_mtime < run.began
        return run.began < status.st_ctime <= run.ended and (run.could_write or not linked)
