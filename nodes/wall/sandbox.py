"""The wall around a node, live or replayed: it may read installed libraries, and write in its own folder.

An audit hook refuses files, sockets and new programs at the level of Python, and names what was
asked for. On Linux the kernel refuses them as well, also to compiled code (`nodes.wall.kernel`).
"""

import errno
import os
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from types import FrameType
from typing import Any, ClassVar, Protocol

from airlink.names import SCHEME_PACKAGE
from airlink.wire.messages import MOST_DENIALS
from nodes.wall import kernel
from nodes.wall.libraries import Libraries

_NETWORK = {"socket.connect", "socket.bind", "socket.sendto", "socket.sendmsg"}  # each has an address second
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
_FOR_FILES = "A file that it needs belongs in Scheme(files=...), and comes from self.read."
_FOR_OUTPUT = "`print` and `self.trace` get values out."
_REMEDIES = {
    Access.READ: _FOR_FILES,
    Access.LIST: _FOR_FILES,
    Access.IMPORT: "A node may not use the air's or the orchestrator's code.",
    Access.NETWORK: "Nodes talk over the air, or in a backhaul phase.",
    Access.WRITE: _FOR_OUTPUT,
    Access.PROCESS: "A node must do its work in its one process.",
}
_LEAVE_OUT = "run.wall = false leaves the wall out of a run."


@dataclass(frozen=True)
class Denial:
    access: Access
    what: str  # in words, to follow "it tried to"
    by_scheme: bool  # and not by a library that was being imported

    @property
    def sought_information(self) -> bool:
        """Whether the scheme itself asked, and for information, not for a service."""
        return self.by_scheme and self.access in _INFORMATIVE

    def __str__(self) -> str:
        return f"may not {self.what}. {_REMEDIES[self.access]} {_LEAVE_OUT}"


class Dialler(Protocol):
    """A live node's way to the air. Its threads start after files are refused, and before sockets are.

    So they alone can connect, and from Linux 6.7 over TCP only to its port.
    """

    port: int

    def start_threads(self) -> None: ...


class Sandbox:
    """Making one refuses this process programs and shared memory for good, and prepares the rest of the wall.

    So its forks have little left to do. `during_run` is a replayed run's span in seconds since 1970: a file
    that changed in it is no library.
    """

    _entered: ClassVar["Sandbox | None"] = None  # the one that this process is behind

    def __init__(self, libraries: Libraries, during_run: tuple[float, float] | None = None) -> None:
        self._libraries = libraries
        self._during_run = during_run
        self._grants = kernel.reading(libraries.readable, libraries.listable)
        self._filtered = kernel.refuse(kernel.filter_for(kernel.OUTSIDE))
        self._last_filter = kernel.filter_for(kernel.SOCKETS | kernel.LEAVING)
        self._left: Path | None = None  # the working directory outside the wall, unless that has gone
        with suppress(OSError):
            self._left = None if during_run else Path.cwd()
        self.denied: Denial | None = None  # the latest
        self.denied_to_scheme: list[Denial] = []  # the first few

    def enter(self, home: Path, *, may_fork: bool = False, dialler: Dialler | None = None) -> tuple[str, ...]:
        """Wall in this process for good, with `home` to write in. Returns the kernel's parts that stand.

        No other thread may be running. If it `may_fork`, a fork can enter again, with a folder in this one.
        """
        self._writable = home
        self._may_fork = may_fork
        os.chdir(home)
        os.environ["HOME"] = os.environ["TMPDIR"] = tempfile.tempdir = str(home)
        sys.dont_write_bytecode = True
        landlock = kernel.confine_files(self._grants, home, dialler.port if dialler else None)
        if dialler:
            dialler.start_threads()
        seccomp = kernel.refuse(kernel.filter_for(kernel.SOCKETS) if may_fork else self._last_filter)
        if not Sandbox._entered:
            Sandbox._entered = self
            sys.addaudithook(self._watch)
        return (kernel.LANDLOCK,) * landlock + (kernel.SECCOMP,) * (seccomp and self._filtered)

    @staticmethod
    def hint_for(error: BaseException) -> str:
        """What to add to a live node's error that may be the wall's doing, and does not say so."""
        if not Sandbox._entered or Sandbox._entered._during_run:
            return ""
        if isinstance(error, ModuleNotFoundError):
            return f" (behind the wall, a module must be installed or in the scheme's folder). {_LEAVE_OUT}"
        if isinstance(error, FileNotFoundError) or getattr(error, "errno", 0) in (errno.EACCES, errno.EPERM):
            return f" (a node behind the wall gets no other file and no socket). {_FOR_FILES} {_LEAVE_OUT}"
        return ""

    def _watch(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "builtins.id":  # the only one that every order has
            return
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
            self._deny(Access.NETWORK, f"use a socket at {arguments[1]}")
        elif event == "socket.getaddrinfo":
            self._deny(Access.NETWORK, f"open a socket to {arguments[0]}, port {arguments[1]}")
        elif event == "socket.__new__" and arguments[1] != -1 and not _in_socketpair():
            self._deny(Access.NETWORK, "open a socket")
        elif event in _PROGRAMS or (event in _FORKS and not self._may_fork):
            self._deny(Access.PROCESS, "start another process")

    def _read(self, name: Any) -> None:
        path = _resolved(name)
        if path is None:
            return
        if path.is_relative_to(self._writable):
            meant = self._left and self._left / os.fsdecode(name)  # by a path that is relative
            if meant and not path.exists() and os.access(meant, os.F_OK):
                self._deny(Access.READ, f"open {meant}")
            return
        if not self._libraries.holds(path):
            self._deny(Access.READ, f"open {path}")
        if self._during_run is None or path.parts[1] in ("dev", "proc", "sys"):
            return
        first, last = self._during_run
        if first < path.stat().st_ctime <= last:
            if path.suffix == ".pyc":  # the run has compiled it, and Python does so again
                raise PermissionError(path)
            self._deny(Access.READ, f"open {path}, which was written during the run")

    def _write(self, name: Any) -> None:
        path = _resolved(name)
        if path and not path.is_relative_to(self._writable) and str(path) != os.devnull:
            self._deny(Access.WRITE, f"write to {path}")

    def _deny(self, access: Access, what: str) -> None:
        self.denied = denial = Denial(access, what, _by_scheme())
        known = self.denied_to_scheme
        if denial.by_scheme and denial not in known and len(known) < MOST_DENIALS:
            known.append(denial)
        replayed = self._during_run is not None  # then the audit gives the remedy
        raise PermissionError(
            f"a replayed node may not {what}" if replayed else f"Behind the wall, a node {denial}"
        )


def _resolved(name: Any) -> Path | None:
    """None for a file that is open already."""
    return None if isinstance(name, int) else Path(os.path.realpath(os.fsdecode(name)))


def _in_socketpair() -> bool:
    """Whether the socket that is being made is one end of a pair, which leads nowhere else."""
    frame = sys._getframe(2).f_back
    return bool(frame and frame.f_code.co_name == "socketpair")


def _by_scheme() -> bool:
    """Whether the scheme's code is nearer on the stack than the import of a library."""
    frame: FrameType | None = sys._getframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith(SCHEME_PACKAGE):
        if frame.f_code.co_name in ("_load_unlocked", "_find_spec"):
            return False
        frame = frame.f_back
    return True
