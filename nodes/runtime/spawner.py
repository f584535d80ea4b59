"""The clean parent that live nodes are forked from. It never holds a seed, a channel or a key.

It imports the installed libraries that the scheme names, behind the wall if the run has one. It never runs a
user's scheme. Where a fork is not safe, each node does all this for itself.
"""

import os
from contextlib import nullcontext
from functools import partial
from importlib import import_module

from airlink.host.streams import use_stand_ins
from airlink.host.system import set_process_name, wake_without_preempting
from airlink.sockets.keys import Credentials
from airlink.wire.codec import make_decoders
from nodes.loading import catalogue
from nodes.loading.catalogue import Source
from nodes.loading.preloadable import preloadable
from nodes.runtime.fork_server import ForkServer, Start
from nodes.runtime.runner import serve
from nodes.wall.libraries import Libraries
from nodes.wall.preloading import Preload
from nodes.wall.sandbox import Sandbox
from nodes.wall.settings import WallSettings

_LOADED_LATE = ("numpy.random", "numpy.fft", "encodings.idna", "encodings.utf_8_sig")
# With no wall, another library may open a GPU or a connection as it loads, which forks cannot share.
_SAFE_TO_FORK = ("matplotlib", "numpy", "scipy")


def serve_forks(control: int | Start, source: Source | None, settings: WallSettings | None) -> None:
    """It first does once what each child would do for itself."""
    wake_without_preempting()
    for module in _LOADED_LATE:
        import_module(module)
    make_decoders()
    for candidate in [source] if source else map(catalogue.find, catalogue.BUILT_IN):
        if candidate.trusted:
            catalogue.load(candidate)
    imports = source.imported if source else []  # this parses its modules, which no node then repeats
    wanted = preloadable(source) if source and not source.trusted else Preload()
    wall = Sandbox(Libraries(imports, settings.hidden)) if settings else None
    server = ForkServer(control, partial(_be_node, source, wall), walled=wall is not None)
    with wall or nullcontext():
        if wall:
            wall.raise_outer(dials=True)
            wall.preload(wanted)
        elif wanted.modules:
            wanted.only(*_SAFE_TO_FORK).run(Libraries(imports, ()))
        server.serve()
    os._exit(0)  # a library's thread must not keep this process


def _be_node(source: Source | None, wall: Sandbox | None, start: Start) -> int:
    arguments = start.arguments
    log, key = start.files
    if wall:
        wall.detach_from_parent(1, 2, log, key)
    use_stand_ins(None if os.path.sameopenfile(log, 2) else "utf-8")  # the terminal, or a log file
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
    set_process_name(f"airbed {arguments['name']}")
    with os.fdopen(key, "rb") as file:
        credentials = Credentials.loads(file.read(), f"The key of {arguments['name']}")
    return serve(arguments["air"], credentials, source, arguments["wait_s"], wall, arguments["hosts"])
