"""The clean parent that live nodes are forked from. It never holds a seed, a channel or a key."""

import os
import signal
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from airlink.host.streams import use_stand_ins
from airlink.host.system import set_process_name
from airlink.sockets.keys import Credentials
from airlink.wire.codec import make_decoders
from nodes.loading import catalogue, handoff
from nodes.loading.catalogue import Source
from nodes.runtime.fork_server import ForkServer
from nodes.runtime.live_wall import LiveWall
from nodes.runtime.runner import serve
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox

_LOADED_LATE = ("numpy.random", "numpy.fft", "encodings.idna", "encodings.utf_8_sig", "zmq.utils.monitor")
_ENDINGS = (signal.SIGTERM, signal.SIGHUP)


def main() -> None:
    source, given = handoff.receive()
    _prepare()
    imports = source.imported if source else []  # this parses its modules, which no node then repeats
    with ExitStack() as stack:
        wall = None
        if given["parts"] is not None:
            libraries = Libraries(imports, map(Path, given["hidden"]))
            scratch = tempfile.TemporaryDirectory(prefix="airbed-nodes-", ignore_cleanup_errors=True)
            wall = LiveWall(Sandbox(libraries), Path(stack.enter_context(scratch)).resolve(), given["parts"])
        for number in _ENDINGS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda *_: sys.exit(1))  # so that the nodes' folders are removed
        ForkServer(int(sys.argv[1]), partial(_be_node, source, wall)).serve()


def _prepare() -> None:
    """Do once what each child would do for itself."""
    for module in _LOADED_LATE:
        import_module(module)
    make_decoders()
    for name in catalogue.BUILT_IN:
        catalogue.load(catalogue.find(name))


def _be_node(
    source: Source | None, wall: LiveWall | None, arguments: dict[str, Any], files: list[int]
) -> int:
    for number in _ENDINGS:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    log, key = files
    use_stand_ins(None if os.path.sameopenfile(log, 2) else "utf-8")  # the terminal, or a log file
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
    set_process_name(f"airbed {arguments['name']}")
    with os.fdopen(key, "rb") as file:
        credentials = Credentials.loads(file.read(), f"The key of {arguments['name']}")
    return serve(arguments["air"], credentials, source, arguments["wait_s"], wall)


if __name__ == "__main__":
    main()
