"""A bound on what ZeroMQ holds for the air of a message that is not yet whole.

libzmq limits the size of a frame and the number of whole messages in a queue, but not the frames of one
message, and it shows none of them before the last has come. So a thread compares the bytes that the kernel
has received on each connection with those that the air has been given, and cuts a peer that is too far
ahead. Only Linux has that count.
"""

import socket
import struct
import sys
import threading
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import zmq

from airlink.names import ORCHESTRATOR

LEAST_BYTES = 64 << 20
STRANGER = "stranger"  # stands for all connections that have not yet sent a whole message
_LOOK_S = 0.05
_BYTES_RECEIVED = struct.Struct("=128xQ")  # tcpi_bytes_received, in Linux's struct tcp_info
_EVENT = struct.Struct("=Hi")
_SOURCE = int(zmq.SRCFD)
_CURVE_BYTES = 33  # added to each frame


@dataclass
class _Account:
    line: socket.socket  # libzmq's own descriptor, which must never be closed from here
    route: bytes = b""
    name: str = STRANGER
    delivered: int = 0

    def ahead(self) -> int:
        try:
            info = self.line.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
            return int(_BYTES_RECEIVED.unpack(info)[0]) - self.delivered
        except (OSError, struct.error):
            return 0


class Backlog:
    """Enter it before the router is bound. `limit` is for all connections of one key together."""

    def __init__(self, router: zmq.Socket[bytes]) -> None:
        self.limit = LEAST_BYTES
        self.cut: list[str] = []  # the names of those that were, for the air to take
        self._router = router
        self._accounts: dict[int, _Account] = {}
        self._lock = threading.Lock()  # for the monitor and the accounts
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        self._monitor = self._router.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._follow()
        self._router.disable_monitor()
        self._monitor.close(0)
        for account in self._accounts.values():
            account.line.detach()

    def credit(self, name: str, route: bytes, frame: zmq.Frame) -> None:
        """The air has been given this frame."""
        descriptor = int(frame.get(_SOURCE))
        account = self._accounts.get(descriptor)
        if account is None or account.route != route:
            with self._lock:
                self._follow()
                if (account := self._accounts.get(descriptor)) is None:
                    return
                account.route = route
        size = len(frame) + _CURVE_BYTES
        account.name = name
        account.delivered += size + (2 if size < 256 else 9)

    def _follow(self) -> None:
        """Open and close accounts as connections come and go."""
        while self._monitor.poll(0):
            event, descriptor = _EVENT.unpack(self._monitor.recv_multipart()[0])
            if old := self._accounts.pop(descriptor, None):
                old.line.detach()
            if event == zmq.EVENT_ACCEPTED and sys.platform == "linux":
                with suppress(OSError):  # it has closed already
                    self._accounts[descriptor] = _Account(socket.socket(fileno=descriptor))

    def _watch(self) -> None:
        while not self._stop.wait(_LOOK_S):
            with self._lock:
                self._follow()
                self._look()

    def _look(self) -> None:
        by_name: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for descriptor, account in self._accounts.items():
            by_name[account.name].append((account.ahead(), descriptor))
        by_name.pop(ORCHESTRATOR, None)  # it is trusted, and sends a scheme's data files
        for name, lines in by_name.items():
            held = 0
            for ahead, descriptor in sorted(lines):
                held += max(ahead, 0)
                if held > self.limit:
                    line = self._accounts.pop(descriptor).line
                    with suppress(OSError):
                        line.shutdown(socket.SHUT_RDWR)  # libzmq then closes it, and frees the frames
                    line.detach()
                    self.cut.append(name)
