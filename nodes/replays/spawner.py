"""The walled-in parent that each replay is forked from.

It imports the installed libraries that the scheme names, so that a replay starts in milliseconds even
with PyTorch. It never runs the scheme and never reads a replay's socket, so no replay inherits anything
of another.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy.random  # noqa: F401  (loaded lazily otherwise, in every child)

from airlink.host.arithmetic import kernel_choices
from airlink.host.system import ONE_THREAD, die_with_parent
from nodes.loading import handoff
from nodes.replays.replay import replay
from nodes.runtime.fork_server import ForkServer
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox
from nodes.wall.view import OpenRun


def main() -> None:
    die_with_parent()
    source, given = handoff.receive()
    assert source
    sys.breakpointhook = lambda *arguments, **options: None  # nobody is there, and it changes no reply

    def be_replay(arguments: dict[str, Any], files: list[int]) -> int:
        (line,) = files
        wall.detach_from_parent(line)
        os.setsid()
        wall.raise_inner()
        replay(arguments["name"], os.fdopen(line, "rb"), os.fdopen(os.dup(line), "wb"), source, wall.hook)
        return 0

    server = ForkServer(int(sys.argv[1]), be_replay)
    libraries = Libraries(source.imported, given["hidden"])
    run = given["open_run"] and OpenRun(*given["open_run"])
    kept = kernel_choices()
    os.environ.clear()  # unlike a live node, a replay has none of the user's
    os.environ.update(ONE_THREAD | kept, USER="node")
    with Sandbox(libraries, Path(given["scratch"]), replay=True, run=run) as wall:
        wall.raise_outer()
        wall.preload(source.preloadable)
        server.serve(greeting=" ".join(wall.parts))
    os._exit(0)  # a library's thread must not keep this process


if __name__ == "__main__":
    main()
