"""A node's or the orchestrator's one socket, to the air."""

import os
import random
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import zmq

from airlink.errors import RunFailed
from airlink.host.system import WakingClock
from airlink.sockets.addresses import Lookup, endpoint, host_and_port, join_address
from airlink.sockets.keys import Credentials
from airlink.wire.codec import MAX_FRAME_BYTES, Malformed, decode, encode

_ATTEMPT_S = 10.0  # for a name's lookup, and for a handshake
_CONNECT_MS = 1_000
_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 2.0
_LONGEST_PAUSE_IN_A_RUN_S = 0.4  # once the air has been reached, a phase may be waiting
_SLICE_S = 0.5
_CLOSE_S = 2.0
_DONT_WAIT = int(zmq.DONTWAIT)
_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CLOSED
)


class AirConnection:
    """One encrypted connection at a time.

    ZeroMQ's own reconnection is off, and each dial takes a new random routing id. So the air can
    tell when messages may have been lost, and no other peer can claim this route.
    """

    def __init__(self, address: str, credentials: Credentials, hosts: Sequence[str] = ()) -> None:
        """`hosts` are the numeric addresses of the air, if its name has been looked up already."""
        self.address = endpoint(address)
        self.trouble = "nothing answers there"
        self.clock = WakingClock()  # a dial may be long, and keeps this one going
        self._credentials = credentials
        self._host, self.port = host_and_port(address)
        self._known_hosts = list(hosts)
        self._lookup: Lookup | None = None
        self._pause_s = _FIRST_PAUSE_S
        self._longest_pause_s = _LONGEST_PAUSE_S
        self._context = zmq.Context()
        self._socket: zmq.Socket[bytes] | None = None
        self._wait_s: float | None = None

    def start_threads(self) -> None:
        """Start ZeroMQ's threads now, and not with the first dial. They are the ones that connect."""
        self._context.socket(zmq.PAIR).close()

    @property
    def connected(self) -> bool:
        return self._socket is not None and bool(self._socket.poll(0, zmq.POLLOUT))

    def dial(self, wait_s: float = 120.0) -> bool:
        """Try once to connect, with `wait_s` left to do so. Each failure in a row ends in a longer pause."""
        self.hang_up()
        deadline = self.clock() + wait_s
        for host in self._hosts(deadline):
            if self._handshake(host, deadline):
                # An air never moves, and a cut link may take the name server with it.
                self._known_hosts = [host]
                self._pause_s = _FIRST_PAUSE_S
                self._longest_pause_s = _LONGEST_PAUSE_IN_A_RUN_S
                return True
        jitter = random.SystemRandom().uniform(0.5, 1)  # so that nodes which started together dial apart
        left_s = deadline - self.clock()
        time.sleep(max(min(self._pause_s * jitter, left_s / 10), _FIRST_PAUSE_S / 2))
        self._pause_s = min(2 * self._pause_s, self._longest_pause_s)
        return False

    def _hosts(self, deadline: float) -> list[str]:
        """A lookup that is slow is taken up again by the next dial."""
        if self._known_hosts:
            self.trouble = "nothing answers there"
            return self._known_hosts
        lookup = self._lookup = self._lookup or Lookup(self._host)
        if self._wait_for(lookup.done.wait, deadline):
            self._lookup = None
        self.trouble = "nothing answers there" if lookup.hosts else lookup.trouble
        return lookup.hosts

    def _handshake(self, host: str, deadline: float) -> bool:
        with ExitStack() as on_failure:
            socket = on_failure.enter_context(self._context.socket(zmq.DEALER))
            socket.linger = 0
            socket.reconnect_ivl = -1
            socket.connect_timeout = _CONNECT_MS
            socket.curve_publickey = self._credentials.public.encode()
            socket.curve_secretkey = self._credentials.secret.encode()
            socket.curve_serverkey = self._credentials.air.encode()
            socket.routing_id = os.urandom(16).hex().encode()
            socket.ipv6 = ":" in host
            socket.maxmsgsize = MAX_FRAME_BYTES
            self._wait_s = None
            with socket.get_monitor_socket(_HANDSHAKE_EVENTS) as monitor:
                try:
                    socket.connect(f"tcp://{join_address(host, self.port)}")
                    event = 0
                    if self._wait_for(lambda seconds: monitor.poll(int(seconds * 1000)), deadline):
                        # pyzmq's own parser of these events would import asyncio into every node.
                        event = int.from_bytes(monitor.recv_multipart()[0][:2], sys.byteorder)
                finally:
                    socket.disable_monitor()
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._socket = socket
                on_failure.pop_all()
                return True
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunFailed(
                f"The air at {self.address} turned away the key of {self._credentials.name}. "
                "All keys of a run must come from one call of `airbed keys`."
            )
        if event not in (0, zmq.EVENT_CLOSED):
            self.trouble = "the handshake fails, as it does with keys that were made for another air"
        return False

    def _wait_for(self, happens_within: Callable[[float], object], deadline: float) -> bool:
        deadline = min(deadline, self.clock() + _ATTEMPT_S)
        while not happens_within(_SLICE_S):
            if self.clock() >= deadline:
                return False
        return True

    def send(self, message: object) -> None:
        """Send without waiting. A broken connection shows in `connected`."""
        if self._socket is not None:
            try:  # noqa: SIM105  (every order passes here, and `suppress` is slow)
                self._socket.send(encode(message), _DONT_WAIT, copy=False)
            except zmq.Again:
                pass

    def receive(self, wait_s: float) -> object | None:
        """The next message, or None after `wait_s` of silence."""
        if self._socket is None:
            return None
        if wait_s != self._wait_s:
            self._socket.rcvtimeo = int(wait_s * 1000)
            self._wait_s = wait_s
        try:
            return decode(self._socket.recv())
        except zmq.Again:
            return None
        except Malformed as error:
            raise RunFailed(f"Cannot understand the air at {self.address}: {error}.") from None

    def hang_up(self, linger_ms: int = 0) -> None:
        if self._socket is not None:
            self._socket.close(linger_ms)
            self._socket = None

    def close(self) -> None:
        self.hang_up(linger_ms=500)
        # This waits for every socket, and Ctrl-C can leave one half made, which nobody can close.
        closing = threading.Thread(target=self._context.destroy, args=(0,), daemon=True)
        closing.start()
        closing.join(_CLOSE_S)
