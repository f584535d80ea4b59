"""The wall around a node, live or replayed: it may read libraries, and write in a folder of its own.

It has four layers. Seccomp refuses every system call that is not in `allowed_calls`. The `broker` answers
those that name a file. Landlock keeps files' contents and other processes out of reach, should the broker be
misled. And Python's audit `hook` refuses first, so that an error can name the thing and the remedy.

It rises in two stages. A parent raises the outer one, and may then import libraries and fork. A node, which
may be the parent itself, then raises the inner one.
"""

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Protocol, Self

from airlink.errors import RunFailed
from airlink.host.system import close_all_but, working_directory
from nodes.wall import allowed_calls, landlock, seccomp
from nodes.wall.broker import Broker
from nodes.wall.hook import Access, Denial, Hook
from nodes.wall.libraries import Libraries
from nodes.wall.preloading import Preload
from nodes.wall.settings import LANDLOCK, SECCOMP, available
from nodes.wall.view import OpenRun, View

_HOME_VARIABLES = ("HOME", "TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")


class Dialler(Protocol):
    """A live node's way to the air. Its threads start after files are refused, and before sockets are.

    So they alone can connect, over TCP, and from Linux 6.7 only to its port.
    """

    port: int

    def start_threads(self) -> None: ...


class Sandbox:
    """A context manager, to be entered outside the wall. The nodes' folders in `scratch` end with it.

    For a `replay`, `run` is the one that it repeats, if that had no whole wall.
    """

    def __init__(
        self,
        libraries: Libraries,
        scratch: Path | None = None,
        replay: bool = False,
        run: OpenRun | None = None,
    ) -> None:
        self.parts = available()
        self.hook = Hook(libraries, replay)
        self._libraries = libraries
        self._scratch = (scratch or Path(tempfile.mkdtemp(prefix="airbed-nodes-"))).resolve()
        self._view = View(libraries, self._scratch, replay, run)
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        self._owner = os.getpid()
        self._broker = Broker(self._view, self._scratch)
        self._undo.callback(self._broker.close)
        self._grants = landlock.open_grants(self._libraries.readable, self._libraries.listable)
        self._undo.callback(self._close_grants)
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def raise_outer(self, dials: bool = False) -> None:
        """It binds this thread, and all that it starts. If it `dials`, its nodes can have a `Dialler`."""
        self._broker.allow_memory_access()
        self._require(LANDLOCK, landlock.confine(self._grants, self._scratch, None if dials else 0))
        brokered = SECCOMP in self.parts
        program = seccomp.compile_filter(allowed_calls.for_parent(brokered, dials))
        listener = seccomp.install(program, listen=brokered)
        self._require(SECCOMP, listener is not None)
        if brokered and listener is not None:
            self._broker.send_listener(listener)
        self._enter_home()

    def preload(self, wanted: Preload) -> None:
        """Import installed libraries once, behind the outer stage, so that no fork has to."""
        for module, error in wanted.run(self._libraries).items():
            self.hook.denied = Denial(Access.IMPORT, f"import {module}, which fails there ({error})", False)

    def detach_from_parent(self, *own_files: int) -> None:
        """The first step of a fork. Forks could talk through any open file that they share."""
        if os.getpid() == self._owner:  # a fresh interpreter, which shares none
            return
        self._broker.allow_memory_access()
        self._broker.line.close()
        close_all_but(*own_files, *self._grants)

    def raise_inner(self, dialler: Dialler | None = None) -> None:
        """Raises RunFailed if the kernel refuses a part that it has."""
        home = self._enter_home()
        self.hook.may_fork = False
        self._require(LANDLOCK, landlock.confine(self._grants, home, dialler.port if dialler else 0))
        self._close_grants()
        if dialler:
            dialler.start_threads()
        program = seccomp.compile_filter(allowed_calls.for_node(os.getpid()))
        self._require(SECCOMP, seccomp.install(program) is not None)

    def raise_around_thread(self) -> None:
        """Both stages, in a process whose other threads stay outside. What they share is put back later."""
        self._undo.enter_context(_restoring_process_state())
        self.hook.thread = threading.get_ident()
        self.raise_outer()
        self.raise_inner()

    def _enter_home(self) -> Path:
        home = self._scratch / str(os.getpid())
        self.hook.activate(home)
        home.mkdir(exist_ok=True)
        os.chdir(home)
        os.environ.update(dict.fromkeys(_HOME_VARIABLES, str(home)))
        tempfile.tempdir = str(home)
        sys.dont_write_bytecode = True
        return home

    def _require(self, part: str, stands: bool) -> None:
        if part in self.parts and not stands:
            raise RunFailed(f"The kernel has refused this node's {part}. Set run.wall = false to do without.")

    def _close_grants(self) -> None:
        while self._grants:
            os.close(self._grants.popitem()[0])


@contextmanager
def _restoring_process_state() -> Iterator[None]:
    """What moving into a node's folder changes for the whole process."""
    variables = {name: os.environ[name] for name in _HOME_VARIABLES if name in os.environ}
    settings = tempfile.tempdir, sys.dont_write_bytecode
    directory = working_directory()
    try:
        yield
    finally:
        Hook.active = None
        for name in _HOME_VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(variables)
        tempfile.tempdir, sys.dont_write_bytecode = settings
        os.chdir(directory if directory and directory.is_dir() else "/")
