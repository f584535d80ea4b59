"""The walled-in parent that each replay is forked from.

It imports the installed libraries that the scheme names, so that a replay starts in milliseconds even
with PyTorch. It never runs the scheme and never reads a replay's socket, so no replay inherits anything
of another.

Standard input has a recording's format: JSON with the scheme's text, and then its data files.
"""

import json
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy.random  # noqa: F401  (loaded lazily otherwise, in every child)

from airlink.host.system import die_with_parent
from airlink.wire.recording import read_entries
from nodes.loading.catalogue import Source
from nodes.replays.replay import SCHEME_PATH, replay
from nodes.runtime.fork_server import ForkServer
from nodes.wall.libraries import Libraries, imports_of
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


def _build_wall(source: Source, given: dict[str, Any]) -> Sandbox:
    imports = imports_of(source.text)
    libraries = Libraries(imports, map(Path, given["hidden"]))
    installed = list(filter(libraries.is_installed, imports))
    wall = Sandbox(libraries, Path(given["scratch"]), tuple(given["during_run"]))
    wall.denied = _preload(installed)
    return wall


def main() -> None:
    die_with_parent()
    first, *files = (entry.frame for entry in read_entries(sys.stdin.buffer))
    given = json.loads(first)
    source = Source(SCHEME_PATH, given["text"], tuple(zip(given["files"], files, strict=True)))
    sys.breakpointhook = lambda *arguments, **options: None  # nobody is there, and it changes no reply

    def be_replay(arguments: dict[str, Any], files: list[int]) -> int:
        (line,) = files
        wall.narrow(Path(arguments["home"]))
        replay(arguments["name"], os.fdopen(line, "rb"), os.fdopen(os.dup(line), "wb"), source, wall)
        return 0

    server = ForkServer(int(sys.argv[1]), be_replay)
    wall = _build_wall(source, given)
    server.serve(greeting=wall.strength)
    os._exit(0)  # a library's thread must not keep this process


if __name__ == "__main__":
    main()
