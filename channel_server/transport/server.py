"""The air's process: one encrypted ROUTER socket in front of the switchboard."""

import math
import sys
import time
from contextlib import ExitStack
from itertools import count

import zmq
from zmq.utils import z85

from airlink.errors import AirbedError, BadInput
from airlink.host.system import WakingClock, allow_open_files, wake_without_preempting
from airlink.names import ORCHESTRATOR
from airlink.sockets.addresses import endpoint
from airlink.sockets.keys import Credentials
from airlink.wire.codec import MAX_FRAME_BYTES
from channel_server.transport.backlog import LEAST_BYTES, STRANGER, Backlog
from channel_server.transport.switchboard import CHECK_S, OperatorOptions, Switchboard

_QUEUE = 8  # messages per peer and direction; an honest peer has two or three under way
_AHEAD = 4  # of the largest honest messages, that a peer may have sent and the air not yet read
_HANGUP_WAIT_S = 5.0
_COUNT_EVERY_S = 2.0
_BURST = 256  # messages between two looks at the clock
_PEERS_PER_THREAD = 64
_MOST_THREADS = 16
_MORE = int(zmq.SNDMORE | zmq.DONTWAIT)
_NOW = int(zmq.DONTWAIT)


def io_threads(peers: int) -> int:
    """ZeroMQ shares the connections out among these threads, which do all the encryption."""
    return min(math.ceil(peers / _PEERS_PER_THREAD), _MOST_THREADS) or 1


def serve(
    address: str, credentials: Credentials, options: OperatorOptions, listener: int | None = None
) -> int:
    """Serve one run, and return the exit status. `listener` is a socket already bound to `address`."""
    allow_open_files(len(credentials.peers) + 64)
    wake_without_preempting()
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context(io_threads(len(credentials.peers))))
        authenticator = stack.enter_context(context.socket(zmq.REP))
        authenticator.linger = 0
        authenticator.bind("inproc://zeromq.zap.01")  # before the bind: without it CURVE admits any key
        router = stack.enter_context(context.socket(zmq.ROUTER))
        router.curve_server = True
        router.curve_secretkey = credentials.secret.encode()
        router.zap_domain = b"airbed"
        router.router_mandatory = True
        router.maxmsgsize = MAX_FRAME_BYTES
        router.rcvhwm = _QUEUE
        router.sndhwm = 8 * _QUEUE
        router.backlog = 4096
        router.linger = 1000
        router.ipv6 = "[" in endpoint(address)  # only then: it would bind IPv4 addresses as mapped ones
        backlog = stack.enter_context(Backlog(router))
        if listener is not None:
            router.setsockopt(zmq.USE_FD, listener)
        try:
            router.bind(endpoint(address))
        except zmq.ZMQError as error:
            raise BadInput(
                f"The air cannot listen on {address}: {error.strerror}. Choose another --bind."
            ) from None
        print(
            f"The air listens on {router.getsockopt_string(zmq.LAST_ENDPOINT)}", file=sys.stderr, flush=True
        )
        reason = _Server(router, authenticator, backlog, credentials, options).run()
    if reason:
        print(f"air: {reason}", file=sys.stderr, flush=True)
    return 1 if reason else 0


class _Server:
    def __init__(
        self,
        router: zmq.Socket[bytes],
        authenticator: zmq.Socket[bytes],
        backlog: Backlog,
        credentials: Credentials,
        options: OperatorOptions,
    ) -> None:
        self._router = router
        self._authenticator = authenticator
        self._sockets = [(router, zmq.POLLIN), (authenticator, zmq.POLLIN)]
        self._backlog = backlog
        self._names = {z85.decode(key.encode()): name for name, key in credentials.peers.items()}
        self._board = Switchboard(self._transmit, set(credentials.peers), options)
        self._clock = WakingClock()
        self._serials = count()
        self._counted = 0
        self._counted_at = 0.0
        self._silent_since = time.monotonic()  # by the nodes' clocks, which run while the air is busy

    def run(self) -> str:
        board = self._board
        try:
            while board.ended is None:
                self._take_turn(CHECK_S)
                board.run_scores(self._take_turn)
        except AirbedError as error:
            board.end(str(error))
        except BaseException as error:
            board.end(
                "The air was stopped."
                if isinstance(error, SystemExit | KeyboardInterrupt)
                else "The air failed."
            )
            raise
        finally:
            self._wait_for_hangups()
        return board.ended or ""

    def _take_turn(self, wait_s: float = 0.0) -> None:
        """Handle what has come, or comes within `wait_s`, and what is due."""
        board = self._board
        if board.air:
            self._backlog.limit = max(LEAST_BYTES, _AHEAD * board.air.settings.largest_frame)
            board.air.prepare()
            if (due := board.air.due()) is not None:
                wait_s = min(max(due - self._clock(), 0), wait_s)
        else:
            self._print_join_count()
        wait_ms = int(wait_s * 1000 + 0.999)
        idle_since = time.monotonic()
        ready = zmq.zmq_poll(self._sockets, wait_ms)
        self._silent_since = time.monotonic()
        # Beyond its time-out, the poll has not waited for anybody: this process was stopped.
        board.watch.idle_s += min(self._silent_since - idle_since, wait_ms / 1000)
        for socket, _ in ready:
            if socket is self._authenticator:
                self._check_key()
            else:
                self._drain()
        while self._backlog.cut:
            board.incidents.refuse(self._backlog.cut.pop(), "too large")
        if board.ended is None:
            board.tick(self._clock)

    def _print_join_count(self) -> None:
        """Until an orchestrator has come, nobody else can tell how far the start is."""
        joined = len(self._board.peers.keys() - {ORCHESTRATOR})
        now = self._clock()
        if joined != self._counted and now - self._counted_at >= _COUNT_EVERY_S:
            self._counted = joined
            self._counted_at = now
            nodes = len(set(self._names.values()) - {ORCHESTRATOR})
            print(f"{joined} of {nodes} nodes have joined", file=sys.stderr, flush=True)

    def _wait_for_hangups(self) -> None:
        """Let the peers hang up first: a client loses what it has not yet read when its connection closes."""
        began = self._clock()
        while self._board.has_peers() and self._clock() - began < _HANGUP_WAIT_S:
            time.sleep(0.01)
            self._drain()

    def _drain(self) -> None:
        router = self._router
        board = self._board
        backlog = self._backlog
        for _ in range(_BURST):
            try:
                route = router.recv(_NOW)
            except zmq.Again:
                return
            frame = router.recv(copy=False)
            name, _, serial = str(frame.get("User-Id")).partition(" ")
            backlog.credit(name, route, frame)
            if frame.more:
                while frame.more:
                    frame = router.recv(copy=False)
                    backlog.credit(name, route, frame)
                board.incidents.refuse(name, "malformed")
            elif board.ended is None:
                board.handle(name, route, frame.buffer, self._clock(), int(serial))

    def _transmit(self, route: bytes, frame: bytes) -> bool:
        if time.monotonic() - self._silent_since > self._board.longest_silence_s:
            self._silent_since = math.inf  # the beats pass through here too
            self._board.send_heartbeats()
            self._silent_since = time.monotonic()
        try:
            self._router.send(route, _MORE)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN  # a full queue: the peer is there, but does not read
        self._router.send(frame, _NOW, copy=False)
        return True

    def _check_key(self) -> None:
        """Answer one ZAP request. The name and serial given here come back as each frame's User-Id."""
        version, request, _, address, *_, key = self._authenticator.recv_multipart()
        name = self._names.get(key)
        if name is None:
            self._board.incidents.refuse(STRANGER, "unknown key")
        else:
            self._board.addresses[name] = address.decode()
        status = b"200" if name else b"400"
        user = f"{name} {next(self._serials)}" if name else ""
        self._authenticator.send_multipart([version, request, status, b"", user.encode(), b""])
