"""A node's process: it joins the air, and passes orders to the state machine until told to stop."""

import os
import sys
import time
from collections.abc import Sequence

from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host.scratch import disk_errors_in_words
from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import Credentials
from airlink.version import VERSION
from airlink.wire.messages import Bye, Failure, Hangup, Hello, Order, Reply, Welcome
from nodes.loading import catalogue, path_modules
from nodes.loading.catalogue import Source
from nodes.loading.inspection import objection
from nodes.runtime.node import Node
from nodes.wall.sandbox import Sandbox

_BEAT_S = 1.0
_PARTITION_PATIENCE = 10  # times the usual, after the air has announced a partition


def serve(
    address: str,
    credentials: Credentials,
    source: Source | None,
    wait_s: float,
    wall: Sandbox | None = None,
    hosts: Sequence[str] = (),
) -> int:
    """Run one node, and return its exit status. It waits `wait_s` for the run to start.

    With no `source`, it finds the scheme by the name that the air gives.
    """
    name = credentials.name
    connection = AirConnection(address, credentials, hosts)
    runner = _Runner(connection, name, source, wait_s, wall, os.environ.get("AIRBED_HOST", ""))
    try:
        if wall:
            with disk_errors_in_words():
                wall.raise_inner(connection)
        runner.run()
    except AirbedError as error:
        print(f"{name}: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, BadInput) else 1
    finally:
        connection.close()
        runner.drop_node()
    return 0


class _Runner:
    def __init__(
        self,
        connection: AirConnection,
        name: str,
        source: Source | None,
        wait_s: float,
        wall: Sandbox | None,
        host: str,
    ) -> None:
        self._connection = connection
        self._name = name
        self._source = source
        self._patience_s = wait_s
        self._wall = wall
        self._hello = Hello(name, VERSION, os.urandom(16), scheme_digest=source.digest if source else "")
        self._hello.host = host
        self._node: Node | None = None

    def run(self) -> None:
        connection = self._connection
        clock = self._connection.clock
        heard_at = dialled_at = clock()
        cut_off = False
        while True:
            message = connection.receive(_BEAT_S / 5 if cut_off else _BEAT_S)
            if isinstance(message, Order) and self._node:
                began = time.perf_counter()
                reply = self._node.obey(message)
                if isinstance(reply, Reply) and reply.compute_ms is None:  # else it is sent again
                    reply.compute_ms = (time.perf_counter() - began) * 1000
                if self._wall:
                    self._wall.hook.tell(reply)
                sys.stdout.flush()  # what a scheme has printed must survive a kill
                connection.send(reply)
            elif isinstance(message, Welcome):
                self._join(message)
            elif isinstance(message, Hangup):
                connection.hang_up()
            elif isinstance(message, Bye):
                if message.reason:
                    raise RunFailed(message.reason)
                return
            now = clock()
            patience_s = self._patience_s * (_PARTITION_PATIENCE if cut_off else 1)
            if message is not None:
                heard_at = now
                cut_off = isinstance(message, Hangup)
            elif now - heard_at > patience_s:
                why = "it has fallen silent" if self._node else connection.trouble
                raise RunFailed(f"Gave up on the air at {connection.address} after {patience_s:g} s: {why}.")
            else:
                # A connection that has been silent for long may be dead without either end knowing.
                stale_s = 2 * _BEAT_S if cut_off else max(patience_s / 2, 2 * _BEAT_S)
                if not connection.connected or now - max(heard_at, dialled_at) > stale_s:
                    connection.dial(heard_at + patience_s - now)
                    dialled_at = clock()
                elif not cut_off and heard_at > dialled_at and now - heard_at < patience_s / 4:
                    continue  # the greetings of a thousand idle nodes would keep the machine busy
                connection.send(self._hello)

    def drop_node(self) -> None:
        if self._node:
            self._node.end_batch()
        self._node = None

    def _join(self, welcome: Welcome) -> None:
        try:
            source = self._source or catalogue.find(welcome.setup.scheme)
            if source.digest != welcome.setup.scheme_digest:
                raise BadInput(f"Its copy of the scheme {welcome.setup.scheme} differs from the run's.")
            if text := path_modules.difference(welcome.setup.modules):
                raise BadInput(text)
            scheme = catalogue.load(source)
            source = source.with_files(scheme.files)
            if source.files_digest != welcome.setup.files_digest:
                raise BadInput(
                    f"Its copy of the modules or data files of {welcome.setup.scheme} differs from the run's."
                )
            if text := objection(source, welcome.setup):
                raise BadInput(text)
            self.drop_node()
            self._node = Node(self._name, welcome, scheme, dict(source.files), source.trusted)
        except BadInput as error:
            self._connection.send(Failure(f"{self._name} cannot run the scheme. {error}"))
            raise
        self._hello.welcomed = True
        self._patience_s = max(welcome.timeout_s, 3 * _BEAT_S)
        print(f"{self._name} has joined as process {os.getpid()}", file=sys.stderr, flush=True)
