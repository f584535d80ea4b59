"""The walled-in parent that each replay is forked from.

It imports the installed libraries that the scheme names, so that a replay starts in milliseconds even
with PyTorch. It never runs the scheme and never reads a replay's socket, so no replay inherits anything
of another.

Standard input has a recording's format: JSON with the scheme's text, and then its data files. After that
each request on the control socket is one JSON object, and gets one line of JSON back.
"""

import gc
import json
import os
import shutil
import signal
import socket
import sys
from contextlib import suppress
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any, NoReturn

import numpy.random  # noqa: F401  (loaded lazily otherwise, in every child)

from airlink.recording import read_entries
from airlink.system import die_with_parent
from nodes.catalogue import Source
from nodes.libraries import Libraries, imports_of
from nodes.replay import SCHEME_PATH, replay
from nodes.sandbox import Denial, Sandbox


class _Parent:
    def __init__(self, control: socket.socket, source: Source, terms: dict[str, Any]) -> None:
        self._control, self._source, self._scratch = control, source, Path(terms["scratch"])
        self._homes: dict[int, Path] = {}
        self._numbers = count()
        imports = imports_of(source.text)
        libraries = Libraries(imports, map(Path, terms["hidden"]))
        installed = list(filter(libraries.is_installed, imports))
        self._wall = Sandbox(libraries, self._scratch, tuple(terms["during_run"]))
        self._wall.denied = _preload(installed)

    def serve(self) -> None:
        gc.freeze()  # so that a child's collector does not touch, and copy, the shared pages
        try:
            self._answer(self._wall.strength)
            while (received := socket.recv_fds(self._control, 1 << 12, 1))[0]:
                request, files = json.loads(received[0]), received[1]
                self._answer(self._fork(request["start"], files[0]) if files else self._end(request["end"]))
        finally:
            for pid in list(self._homes):
                self._end(pid)

    def _answer(self, value: object) -> None:
        self._control.sendall(json.dumps(value).encode() + b"\n")

    def _fork(self, name: str, line: int) -> int | None:
        home = self._scratch / str(next(self._numbers))
        try:
            if (pid := os.fork()) == 0:
                self._child(name, line, home)
        except OSError:
            return None
        finally:
            os.close(line)
        self._homes[pid] = home
        return pid

    def _child(self, name: str, line: int, home: Path) -> NoReturn:
        status = 1
        try:
            self._control.close()
            die_with_parent()
            self._wall.narrow(home)
            replay(name, os.fdopen(line, "rb"), os.fdopen(os.dup(line), "wb"), self._source, self._wall)
            status = 0
        finally:
            os._exit(status)

    def _end(self, pid: int) -> int:
        """Returns its exit status. It is reaped only here, so until then the id is still its own."""
        os.kill(pid, signal.SIGKILL)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        shutil.rmtree(self._homes.pop(pid), ignore_errors=True)
        return status


def _preload(modules: list[str]) -> Denial | None:
    """What went wrong, if a library does not load behind the wall."""
    trouble = None
    for module in modules:
        try:
            import_module(module)
        except ImportError:
            continue  # perhaps a name in a module; else the scheme meets the same error
        except (Exception, SystemExit) as error:
            trouble = Denial(f"import {module}, which fails there ({error})", reach=False)
    return trouble


def main() -> None:
    die_with_parent()
    first, *files = (entry.frame for entry in read_entries(sys.stdin.buffer))
    terms = json.loads(first)
    source = Source(SCHEME_PATH, terms["text"], tuple(zip(terms["files"], files, strict=True)))
    sys.breakpointhook = lambda *arguments, **options: None  # nobody is there, and it changes no reply
    with suppress(ConnectionError):
        _Parent(socket.socket(fileno=int(sys.argv[1])), source, terms).serve()
    os._exit(0)  # a library's thread must not keep this process


if __name__ == "__main__":
    main()
