"""The wall around a live node: raising it, and telling the air what it has refused."""

import os
from pathlib import Path

from airlink.errors import RunFailed
from airlink.sockets.connection import AirConnection
from airlink.wire.messages import LONGEST_DENIAL
from nodes.wall.sandbox import Sandbox


class LiveWall:
    """It is made before the nodes are forked. Each gets a folder in `scratch`.

    `parts` are the kernel's, as the run will report them.
    """

    def __init__(self, sandbox: Sandbox, scratch: Path, parts: list[str]) -> None:
        self._sandbox = sandbox
        self._scratch = scratch
        self._parts = parts
        self._told = 0

    def enter(self, connection: AirConnection) -> None:
        """Call it before any thread has started. Raises RunFailed if a part does not stand."""
        home = self._scratch / os.urandom(8).hex()  # no other node can guess its name
        home.mkdir()
        standing = self._sandbox.enter(home, dialler=connection)
        for part in (part for part in self._parts if part not in standing):
            raise RunFailed(f"The kernel has refused this node's {part}. Set run.wall = false to do without.")

    def has_news(self) -> bool:
        return len(self._sandbox.denied_to_scheme) > self._told

    def new_denials(self) -> tuple[str, ...]:
        """What the scheme was refused since the last call. They go to the node's log too."""
        denials = self._sandbox.denied_to_scheme[self._told :]
        self._told += len(denials)
        for denial in denials:
            print(f"Behind the wall, this node {denial}")
        return tuple(str(one)[:LONGEST_DENIAL].encode(errors="backslashreplace").decode() for one in denials)
