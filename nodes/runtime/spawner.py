"""The clean parent that live nodes are forked from. It never holds a seed, a channel or a key."""

import os
import sys
from importlib import import_module
from typing import Any

from airlink.host.system import set_process_name
from airlink.sockets.keys import Credentials
from airlink.wire.codec import make_decoders
from nodes.loading import catalogue
from nodes.runtime.fork_server import ForkServer
from nodes.runtime.runner import serve

_LOADED_LATE = ("numpy.random", "numpy.fft", "encodings.idna", "encodings.utf_8_sig", "zmq.utils.monitor")


def main() -> None:
    _prepare()
    ForkServer(int(sys.argv[1]), _be_node).serve()


def _prepare() -> None:
    """Do once what each child would do for itself."""
    for module in _LOADED_LATE:
        import_module(module)
    make_decoders()
    for name in catalogue.BUILT_IN:
        catalogue.load(catalogue.find(name))


def _be_node(arguments: dict[str, Any], files: list[int]) -> int:
    log, key = files
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
    set_process_name(f"airbed {arguments['name']}")
    with os.fdopen(key, "rb") as file:
        credentials = Credentials.loads(file.read(), f"The key of {arguments['name']}")
    return serve(arguments["air"], credentials, arguments["scheme"], arguments["wait_s"])


if __name__ == "__main__":
    main()
