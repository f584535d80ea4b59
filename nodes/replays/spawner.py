"""The walled-in parent that each replay is forked from.

It imports the installed libraries that the scheme names, so that a replay starts in milliseconds even
with PyTorch. It never runs the scheme and never reads a replay's socket, so no replay inherits anything
of another.
"""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy.random  # noqa: F401  (loaded lazily otherwise, in every child)

from airlink.host.system import ONE_THREAD, die_with_parent
from nodes.loading import handoff
from nodes.loading.catalogue import Source
from nodes.replays.replay import replay
from nodes.runtime.fork_server import ForkServer
from nodes.wall import kernel
from nodes.wall.libraries import Libraries
from nodes.wall.mounts import hide_other_files
from nodes.wall.sandbox import Access, Denial, Sandbox


def _preload(modules: list[str]) -> Denial | None:
    """What went wrong, if a library does not load behind the wall."""
    trouble = None
    for module in modules:
        try:
            import_module(module)
        except ImportError:
            continue  # perhaps a name in a module; else the scheme meets the same error
        except (Exception, SystemExit) as error:
            trouble = Denial(Access.IMPORT, f"import {module}, which fails there ({error})", False)
    return trouble


def _build_wall(source: Source, given: dict[str, Any]) -> tuple[Sandbox, tuple[str, ...]]:
    """Unlike a live node, a replay has no environment, and other files are out of its sight."""
    scratch = Path(given["scratch"])
    imports = source.imported
    libraries = Libraries(imports, map(Path, given["hidden"]))
    installed = list(filter(libraries.is_installed, imports))
    hide_other_files((*libraries.readable, scratch), libraries.aliases)
    os.environ.clear()
    os.environ.update(ONE_THREAD, USER="node")
    wall = Sandbox(libraries, tuple(given["during_run"]))
    parts = wall.enter(scratch, may_fork=True)
    wall.denied = _preload(installed)
    return wall, parts


def main() -> None:
    die_with_parent()
    source, given = handoff.receive()
    assert source
    sys.breakpointhook = lambda *arguments, **options: None  # nobody is there, and it changes no reply

    def be_replay(arguments: dict[str, Any], files: list[int]) -> int:
        (line,) = files
        home = Path(arguments["home"])
        home.mkdir()
        os.setsid()
        wall.enter(home)
        replay(arguments["name"], os.fdopen(line, "rb"), os.fdopen(os.dup(line), "wb"), source, wall)
        return 0

    server = ForkServer(int(sys.argv[1]), be_replay)
    wall, parts = _build_wall(source, given)
    server.serve(greeting="Landlock" if kernel.LANDLOCK in parts else "Python audit hook only")
    os._exit(0)  # a library's thread must not keep this process


if __name__ == "__main__":
    main()
