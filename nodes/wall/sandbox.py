"""The wall around a replayed node: it may read installed libraries, and write in a folder of its own.

An audit hook refuses files, sockets and new programs at the level of Python, and names what was
asked for. On Linux the kernel refuses them as well, also to compiled code (`nodes.wall.kernel`), and
other files are out of sight altogether (`nodes.wall.mounts`).
"""

import os
import sys
import tempfile
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from types import FrameType
from typing import Any

from airlink.host.system import ONE_THREAD
from nodes.wall import kernel
from nodes.wall.libraries import Libraries
from nodes.wall.mounts import hide_other_files

_NETWORK = {"socket.connect", "socket.bind", "socket.sendto", "socket.sendmsg"}
_PROGRAMS = {"subprocess.Popen", "os.exec", "os.system", "os.posix_spawn", "os.spawn"}
_FORKS = {"os.fork", "os.forkpty"}
_LISTINGS = {"os.listdir", "os.scandir"}
# How many of each event's first arguments are paths that it changes.
_CHANGES = {
    **dict.fromkeys(("os.truncate", "os.remove", "os.mkdir", "os.rmdir"), 1),
    **dict.fromkeys(("os.chmod", "os.chown", "os.utime", "os.setxattr", "os.removexattr"), 1),
    **dict.fromkeys(("os.rename", "os.link", "os.symlink"), 2),
}
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC | os.O_CREAT
_HOLDS_CHANNELS = ("channel_server", "orchestrator")


class Access(StrEnum):
    READ = "read"
    LIST = "list"
    IMPORT = "import"
    NETWORK = "network"
    WRITE = "write"
    PROCESS = "process"


_INFORMATIVE = (Access.READ, Access.LIST, Access.IMPORT, Access.NETWORK)


@dataclass(frozen=True)
class Denial:
    access: Access
    what: str  # in words, to follow "it tried to"
    sought_information: bool  # the scheme itself asked, and for information, not for a service


class Sandbox:
    """Making one walls in this process for good. It may still fork, until `narrow` is called.

    `during_run` is the span of the run in seconds since 1970. A file that changed in it is no library.
    """

    def __init__(self, libraries: Libraries, scratch: Path, during_run: tuple[float, float]) -> None:
        self._libraries = libraries
        self._during_run = during_run
        self._may_fork = True
        self.denied: Denial | None = None  # the latest
        sys.dont_write_bytecode = True
        hide_other_files((*libraries.readable, scratch), libraries.aliases)
        self._move_in(scratch / "libraries")
        self._writable = scratch
        landlock = kernel.confine_files(libraries.readable, libraries.listable, scratch)
        kernel.refuse_calls(kernel.OUTSIDE)
        self.strength = "Landlock" if landlock else "Python audit hook only"
        sys.addaudithook(self._watch)

    def narrow(self, home: Path) -> None:
        """In a fork: part from the other forks. All that it may write to is the new folder `home`."""
        os.setsid()
        self._may_fork = False
        self._writable = home
        self._move_in(home)
        kernel.confine_files(self._libraries.readable, self._libraries.listable, home)
        kernel.refuse_calls(kernel.LEAVING)

    def _move_in(self, home: Path) -> None:
        home.mkdir()
        os.chdir(home)
        os.environ.clear()
        os.environ.update(ONE_THREAD, HOME=str(home), TMPDIR=str(home), USER="node")
        tempfile.tempdir = str(home)

    def _watch(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            (self._write if arguments[2] & _WRITING else self._read)(arguments[0])
        elif event in _CHANGES:
            for path in arguments[: _CHANGES[event]]:
                self._write(path)
        elif event in _LISTINGS:
            path = _resolved(arguments[0] or ".")
            if path and not (path.is_relative_to(self._writable) or self._libraries.lists(path)):
                self._deny(Access.LIST, f"list {path}")
        elif event == "import" and arguments[0].partition(".")[0] in _HOLDS_CHANNELS:
            self._deny(Access.IMPORT, f"import {arguments[0]}")
        elif event in _NETWORK:
            self._deny(Access.NETWORK, f"call {event}")
        elif event in _PROGRAMS or (event in _FORKS and not self._may_fork):
            self._deny(Access.PROCESS, "start another process")

    def _read(self, name: Any) -> None:
        path = _resolved(name)
        if path is None or path.is_relative_to(self._writable):
            return
        if not self._libraries.holds(path):
            self._deny(Access.READ, f"open {path}")
        first, last = self._during_run
        if path.parts[1] not in ("dev", "proc", "sys") and first < path.stat().st_ctime <= last:
            if path.suffix == ".pyc":  # the run has compiled it, and Python does so again
                raise PermissionError(path)
            self._deny(Access.READ, f"open {path}, which was written during the run")

    def _write(self, name: Any) -> None:
        path = _resolved(name)
        if path and not path.is_relative_to(self._writable) and str(path) != os.devnull:
            self._deny(Access.WRITE, f"write to {path}")

    def _deny(self, access: Access, what: str) -> None:
        self.denied = Denial(access, what, access in _INFORMATIVE and not _importing())
        raise PermissionError(f"a replayed node may not {what}")


def _resolved(name: Any) -> Path | None:
    """None for a file that is open already."""
    return None if isinstance(name, int) else Path(os.path.realpath(os.fsdecode(name)))


def _importing() -> bool:
    """Whether a library is being imported. A scheme's own text is not run by `import`."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_name != "_load_unlocked":
        frame = frame.f_back
    return frame is not None
