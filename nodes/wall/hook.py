"""The wall at the level of Python: an audit hook, which refuses first, and names what was asked for."""

import errno
import os
import sys
import threading
import traceback
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any, ClassVar

from airlink.host.system import working_directory
from airlink.names import SCHEME_PACKAGE
from airlink.wire.messages import LONGEST_DENIAL, MOST_DENIALS, Reply
from nodes.wall.libraries import OWN_MAPS, Libraries, is_within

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
_OTHERS = {"open", "import", "socket.getaddrinfo", "socket.__new__"}
_WATCHED = {*_NETWORK, *_PROGRAMS, *_FORKS, *_LISTINGS, *_CHANGES, *_OTHERS}
WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC | os.O_CREAT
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


class Hook:
    active: ClassVar["Hook | None"] = None  # Python cannot remove a hook, so one function asks this one

    def __init__(self, libraries: Libraries, replay: bool) -> None:
        self._libraries = libraries
        self._replay = replay
        self._user_folder = None if replay else working_directory()
        self._home = ""
        self._reported = 0
        self.may_fork = True
        self.thread: int | None = None  # the nodes' own, where they share a process with the air
        self.denied: Denial | None = None  # the latest
        self.denied_to_scheme: list[Denial] = []  # the first few

    def activate(self, home: Path) -> None:
        self._home = str(home)
        _install()
        Hook.active = self

    def tell(self, reply: object) -> None:
        """Add to a reply what the scheme was refused since the last one. It goes to the node's log too."""
        if len(self.denied_to_scheme) > self._reported and isinstance(reply, Reply):
            for denial in self.denied_to_scheme[self._reported :]:
                print(f"Behind the wall, this node {denial}")
                reply.denied += (str(denial)[:LONGEST_DENIAL].encode(errors="backslashreplace").decode(),)
            self._reported = len(self.denied_to_scheme)

    @staticmethod
    def hint_for(error: BaseException) -> str:
        """What to add to a live node's error that may be the wall's doing, and does not say so."""
        if not Hook.active or Hook.active._replay:
            return ""
        if isinstance(error, ModuleNotFoundError):
            return f" (behind the wall, a module must be installed or in the scheme's folder). {_LEAVE_OUT}"
        if isinstance(error, FileNotFoundError) or getattr(error, "errno", 0) in (errno.EACCES, errno.EPERM):
            return (
                " (a node behind the wall gets no other file and no socket, and changes nothing outside its "
                f"own folder). {_FOR_FILES} {_LEAVE_OUT}"
            )
        return ""

    def check(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self.thread not in (None, threading.get_ident()) and not _in_scheme():
            return
        if event == "open":
            (self._write if arguments[2] & WRITING else self._read)(arguments[0])
        elif event in _CHANGES:
            for path in arguments[: _CHANGES[event]]:
                self._write(path)
        elif event in _LISTINGS:
            path = self._resolved(arguments[0] or ".")
            if path and not (is_within(path, {self._home}) or self._libraries.lists(path)):
                self._deny(Access.LIST, f"list {path}")
        elif event == "import" and arguments[0].partition(".")[0] in _HOLDS_CHANNELS:
            self._deny(Access.IMPORT, f"import {arguments[0]}")
        elif event in _NETWORK:
            self._deny(Access.NETWORK, f"use a socket at {arguments[1]}")
        elif event == "socket.getaddrinfo":
            self._deny(Access.NETWORK, f"open a socket to {arguments[0]}, port {arguments[1]}")
        elif event == "socket.__new__" and arguments[1] != -1 and not _in_socketpair():
            self._deny(Access.NETWORK, "open a socket")
        elif event in _PROGRAMS or (event in _FORKS and not self.may_fork):
            self._deny(Access.PROCESS, "start another process")

    def _resolved(self, name: Any) -> str | None:
        """None for a file that is open already. Links within a library are left to the kernel."""
        if isinstance(name, int):
            return None
        path = os.path.abspath(os.fsdecode(name))  # noqa: PTH100
        return path if path == OWN_MAPS or self._libraries.holds(path) else os.path.realpath(path)

    def _read(self, name: Any) -> None:
        path = self._resolved(name)
        if path is None or path == OWN_MAPS or self._libraries.holds(path):
            return
        if not is_within(path, {self._home}):
            self._deny(Access.READ, f"open {path}")
        meant = self._user_folder and self._user_folder / os.fsdecode(name)  # by a path that is relative
        if meant and not os.path.isabs(name) and os.access(meant, os.F_OK) and not _is_listed(Path(path)):  # noqa: PTH117
            self._deny(Access.READ, f"open {meant}")

    def _write(self, name: Any) -> None:
        path = self._resolved(name)
        if path and not is_within(path, {self._home, os.devnull}):
            self._deny(Access.WRITE, f"write to {path}")

    def _deny(self, access: Access, what: str) -> None:
        self.denied = denial = Denial(access, what, _by_scheme())
        known = self.denied_to_scheme
        if denial.by_scheme and denial not in known and len(known) < MOST_DENIALS:
            known.append(denial)
        raise PermissionError(  # of a replay, the audit gives the remedy
            f"a replayed node may not {what}" if self._replay else f"Behind the wall, a node {denial}"
        )


@cache
def _install() -> None:
    def watch(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _WATCHED and Hook.active:
            Hook.active.check(event, arguments)

    sys.addaudithook(watch)


def _is_listed(path: Path) -> bool:
    """Whether a node has that file. Asking for it directly would find the user's of that name too."""
    return path.parent.is_dir() and path in path.parent.iterdir()


def _in_socketpair() -> bool:
    """Whether the socket that is being made is one end of a pair, which leads nowhere else."""
    return any(frame.f_code.co_name == "socketpair" for frame in _stack()[:6])


def _in_scheme() -> bool:
    return any(map(_is_scheme_frame, _stack()))


def _by_scheme() -> bool:
    """Whether the scheme's code is nearer on the stack than the import of a library."""
    for frame in _stack():
        if _is_scheme_frame(frame):
            break
        if frame.f_code.co_name in ("_load_unlocked", "_find_spec"):
            return False
    return True


def _is_scheme_frame(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(SCHEME_PACKAGE)


def _stack() -> list[FrameType]:
    """From the innermost call outwards."""
    return [frame for frame, _ in traceback.walk_stack(sys._getframe(1))]
