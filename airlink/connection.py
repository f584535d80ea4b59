"""A node's or the orchestrator's one socket, to the air."""

import os
import re
import sys
import time
from contextlib import suppress

import zmq

from airlink.codec import MAX_FRAME_BYTES, Malformed, decode, encode
from airlink.errors import BadInput, RunFailed
from airlink.keys import Credentials

DEFAULT_PORT = 5750
_HANDSHAKE_MS = 10_000
_CONNECT_MS = 1_000
_RETRY_S = 0.1
_OUTCOMES = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CLOSED
)
_ADDRESS = re.compile(r"(?:tcp://)?([\w.*-]+)(?::([0-9]{1,5}))?", re.ASCII)


def endpoint(address: str) -> str:
    """HOST, HOST:PORT or tcp://HOST:PORT as ZeroMQ wants it."""
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[2] or 0) > 65535:
        raise BadInput(f"{address!r} is no address. Write HOST:PORT, such as 127.0.0.1:{DEFAULT_PORT}.")
    return f"tcp://{match[1]}:{match[2] or DEFAULT_PORT}"


class AirConnection:
    """One encrypted connection at a time.

    ZeroMQ's own reconnection is off, and each dial takes a new random routing id. So the air can
    tell when messages may have been lost, and no other peer can claim this route.
    """

    def __init__(self, address: str, credentials: Credentials) -> None:
        self.address = endpoint(address)
        self.trouble = "nothing answers there"
        self._credentials = credentials
        self._context = zmq.Context()
        self._socket: zmq.Socket[bytes] | None = None
        self._wait_s: float | None = None

    @property
    def connected(self) -> bool:
        return self._socket is not None and bool(self._socket.poll(0, zmq.POLLOUT))

    def dial(self) -> bool:
        """Try once to connect."""
        self.hang_up()
        socket = self._context.socket(zmq.DEALER)
        socket.curve_publickey = self._credentials.public.encode()
        socket.curve_secretkey = self._credentials.secret.encode()
        socket.curve_serverkey = self._credentials.air.encode()
        socket.routing_id = os.urandom(16).hex().encode()
        socket.linger, socket.reconnect_ivl, socket.connect_timeout = 0, -1, _CONNECT_MS
        socket.maxmsgsize, self._wait_s = MAX_FRAME_BYTES, None
        with socket.get_monitor_socket(_OUTCOMES) as monitor:
            socket.connect(self.address)
            event = 0
            if monitor.poll(_HANDSHAKE_MS):
                event = int.from_bytes(monitor.recv_multipart()[0][:2], sys.byteorder)
            socket.disable_monitor()
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._socket = socket
            return True
        socket.close()
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunFailed(
                f"The air at {self.address} turned away the key of {self._credentials.name}. "
                "All keys of a run must come from one call of `airbed keys`."
            )
        if event not in (0, zmq.EVENT_CLOSED):
            self.trouble = "the handshake fails, as it does with keys that were made for another air"
        time.sleep(_RETRY_S)
        return False

    def send(self, message: object) -> None:
        """Send without waiting. A broken connection shows in `connected`."""
        if self._socket is not None:
            with suppress(zmq.Again):
                self._socket.send(encode(message), zmq.DONTWAIT, copy=False)

    def receive(self, wait_s: float) -> object | None:
        """The next message, or None after `wait_s` of silence."""
        if self._socket is None:
            return None
        if wait_s != self._wait_s:
            self._socket.rcvtimeo, self._wait_s = int(wait_s * 1000), wait_s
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
        self._context.term()
