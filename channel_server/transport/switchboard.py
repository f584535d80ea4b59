"""From connections to the air: who may join, which connection is whose, and who has gone.

Like the air, it is a state machine with no socket. The server hands it each frame with the time, the route
of its connection, and the name that the connection's key authenticates. No name that a message claims counts.

A peer joins with a `Hello`, and repeats it while it is idle. The instance in it tells one process from the
next. A known instance on a new route has reconnected, and is sent its unanswered order again. A new instance
is welcomed with no state, but is rejected while a live node of that name is still connected. A killed
instance, and a node that a fault bars, get no answer. Nodes may join first: the orchestrator's `Configure`
makes the `Air`, and their greetings are then handled again.

Messages of joined peers go on to the air, and into the recording if there is one. The orchestrator may ask
for a few phases ahead, and each waits here until the air is free. Frames that are too large, malformed or
from a peer that has not joined are counted as incidents, and dropped.

A ROUTER socket learns that a connection has closed only by sending on it. So every `CHECK_S` a `Beat` goes to
the orchestrator, and to each node whose reply is overdue. A node that does not reconnect in time has left the
air. The run ends if the orchestrator's connection closes, or it stays silent for too long. While a phase is
slow to close, the orchestrator's `Beat` is a `Stalled`, which says whom the phase waits for.
"""

import ipaddress
import math
import socket
import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host.resources import in_bytes, memory
from airlink.names import ORCHESTRATOR, listing
from airlink.states import FaultKind
from airlink.version import VERSION
from airlink.wire.codec import MAX_FRAME_BYTES, Malformed, WrongVersion, decode, encode
from airlink.wire.control import MOST_AHEAD, Configure, Describe, Done, Finish, Open, RunScores, Suspend
from airlink.wire.messages import Beat, Bye, Failure, Hangup, Hello
from airlink.wire.recording import Entry
from airlink.wire.times import AskTimes, Frozen
from channel_server.files.describe import describe
from channel_server.rounds.air import Air
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.stopwatch import Stopwatch
from channel_server.score_processes import ScoreProcesses

CHECK_S = 0.5
_RECONNECT_S = 3.0  # how long a broken connection may take to come back
_NODES_PER_CHECK = 100  # nodes that a machine can be expected to answer for within one check
_MOST_HELLOS = 50  # per check
_MOST_UNSOLICITED = 64  # recorded per node: enough for the audit, and a flood cannot fill the disk
_LONGEST_HOST = 100  # characters
_STALLED_MS = 300.0
_BEAT = encode(Beat())

Transmit = Callable[[bytes, bytes], bool]  # route and frame; False if the connection is gone


@dataclass(frozen=True)
class OperatorOptions:
    """What the air's operator has fixed, whatever the orchestrator asks for."""

    wait_s: float = 120.0
    settings: dict[str, str] = field(default_factory=dict)
    channel_file: str | None = None
    wall_lacks: str = ""  # if anything, the air runs no user's score
    hidden: tuple[str, ...] = ()  # paths that no score may read, even if they lie among the libraries


@dataclass
class _Peer:
    route: bytes | None
    serial: int
    hello: Hello
    heard_at: float
    gone_at: float | None = None
    killed: bytes | None = None  # the instance that a fault has ended, whose last words may still come


class Switchboard:
    def __init__(self, transmit: Transmit, names_with_keys: set[str], options: OperatorOptions) -> None:
        self._transmit = transmit
        self._names_with_keys = names_with_keys
        self._options = options
        self.incidents = IncidentLog()
        self.air: Air | None = None
        self.watch = Stopwatch(time.perf_counter)
        self.addresses: dict[str, str] = {}  # from which each peer has last connected
        self._placed: dict[str, str] = {}  # each node's host, as the orchestrator has it
        self.ended: str | None = None  # the reason, which is empty if the run ended well
        self.longest_silence_s = math.inf  # for which the air may be too busy to answer a Hello
        self.peers: dict[str, _Peer] = {}
        self._hello_counts: Counter[str] = Counter()
        self._unsolicited: Counter[str] = Counter()
        self._sent_malformed: set[str] = set()
        self._queued_opens: deque[tuple[Open, bytes]] = deque()  # asked for while another phase is open
        self._largest_frame = 1 << 16
        self._checked_at = 0.0
        self._scores_due: RunScores | None = None

    def handle(self, name: str, route: bytes, frame: bytes | memoryview, now: float, serial: int = 0) -> None:
        """`serial` numbers the connections in the order of their handshakes."""
        if name != ORCHESTRATOR and len(frame) > self._largest_frame:
            return self.incidents.refuse(name, "too large")
        try:
            message = decode(frame)
        except WrongVersion as error:
            return self._reject(name, route, "wrong version", f"The air refused {name}: {error}.")
        except Malformed as error:
            if name not in self._sent_malformed:  # its author needs to know why, and its sender is not told
                self._sent_malformed.add(name)
                print(f"{name} sent a malformed message: {str(error)!a}", file=sys.stderr, flush=True)
            return self.incidents.refuse(name, "malformed")
        peer = self.peers.get(name)
        if isinstance(message, Hello):
            self._handle_hello(name, route, serial, message, now)
        elif peer is None or peer.route != route:
            self.incidents.refuse(name, "not joined")
        elif name == ORCHESTRATOR:
            peer.heard_at = now
            if (
                isinstance(message, Open)
                and self.air
                and self.air.busy
                and len(self._queued_opens) < MOST_AHEAD
            ):
                self._queued_opens.append((message, bytes(frame)))
            else:
                self._handle_request(message, frame, now)
        elif self.air:
            if self.air.recorder:
                unanswered = self.air.unanswered.get(name)
                unsolicited = not unanswered or unanswered[0].slot != getattr(message, "slot", None)
                self._unsolicited[name] += unsolicited
                if not unsolicited or self._unsolicited[name] <= _MOST_UNSOLICITED:
                    self._record(True, name, frame)
            self.air.receive(name, message, now)
        return None

    def tick(self, clock: Callable[[], float]) -> None:
        now = clock()
        if now >= self._checked_at + CHECK_S:
            self._checked_at = now
            self._hello_counts.clear()
            self._check_connections(now)
        if self.air:
            self.air.tick(now)
            if self._queued_opens and not self.air.busy:  # it is recorded now, as it takes effect
                self._handle_request(*self._queued_opens.popleft(), clock())

    def end(self, reason: str, bad_input: bool = False) -> None:
        """Tell everybody that the run is over, once."""
        if self.ended is not None:
            return
        self.ended = reason
        if self.air:
            self.air.close()
            self.air = None
        for name in self.peers:
            answer = Failure(reason, bad_input) if reason else Done()
            self._send(name, answer if name == ORCHESTRATOR else Bye(reason))

    def send_heartbeats(self) -> None:
        """Tell everybody that the air lives. Orders to thousands of nodes can take it a whole time-out."""
        for peer in self.peers.values():
            if peer.route:
                self._transmit(peer.route, _BEAT)

    def run_scores(self, take_turn: Callable[[], None]) -> None:
        """Those that have been asked for. They may take long, so the server goes on taking its turns."""

        def meanwhile() -> None:
            take_turn()
            if self.ended is not None:
                raise RunFailed(self.ended)  # which ends the score's process

        if self.air and self._scores_due:
            scored = ScoreProcesses(meanwhile, self._options.hidden).run(self.air, self._scores_due)
            self._scores_due = None
            self._send(ORCHESTRATOR, scored)

    def has_peers(self) -> bool:
        """Whether any peer is still connected."""
        self.peers = {n: p for n, p in self.peers.items() if p.route and self._transmit(p.route, _BEAT)}
        return bool(self.peers)

    def _send(self, name: str, message: object, recorded: bool = True) -> None:
        peer = self.peers.get(name)
        if peer and peer.route:
            frame = encode(message)
            if recorded:
                self._record(False, name, frame)
            self._transmit(peer.route, frame)

    def _record(self, to_air: bool, name: str, frame: bytes | memoryview) -> None:
        if self.air and self.air.recorder:
            self.air.recorder.note(Entry(to_air, name, bytes(frame)))

    def _reject(self, name: str, route: bytes, why: str, text: str) -> None:
        self._hello_counts[name] += 1
        self.incidents.refuse(name, why)
        if self._hello_counts[name] == 1:
            print(text, file=sys.stderr, flush=True)
        self._transmit(route, encode(Bye(text)))

    def _handle_hello(self, name: str, route: bytes, serial: int, hello: Hello, now: float) -> None:
        peer = self.peers.get(name)
        air = self.air
        if refusal := self._reason_to_reject(name, hello):
            return self._reject(name, route, refusal[0], f"The air refused {name}: {refusal[1]}.")
        self._hello_counts[name] += 1
        if self._hello_counts[name] > _MOST_HELLOS:
            return self.incidents.refuse(name, "flood")
        killed = peer.killed if peer else None
        if killed == hello.instance or (air and name != ORCHESTRATOR and air.states[name].barred):
            return None
        known = peer is not None and peer.hello.instance == hello.instance
        if peer and known and serial < peer.serial:
            return None  # after a cut, a kernel still delivers what was written to a socket that has closed
        if peer and not known and peer.route and self._transmit(peer.route, _BEAT):
            if name == ORCHESTRATOR or air is None or air.is_live(name):
                return self._reject(name, route, "joined twice", f"Another {name} has joined already.")
            self._transmit(peer.route, encode(Bye(f"Another {name} has taken the place of this one.")))
        moved = peer is None or peer.route != route
        self.peers[name] = _Peer(route, serial, hello, now, killed=killed)
        self._transmit(route, _BEAT)
        if air and name != ORCHESTRATOR and (moved or not known):
            self._record(True, name, encode(hello))
            self.watch.hosts[name] = (
                self._placed.get(name) or hello.host[:_LONGEST_HOST] or self._host_of(name)
            )
            if known and hello.welcomed:
                air.reconnect(name)
            else:
                air.welcome(name)
        return None

    def _host_of(self, name: str) -> str:
        address = self.addresses.get(name, "").removeprefix("::ffff:")
        return address if address and not ipaddress.ip_address(address).is_loopback else socket.gethostname()

    def _reason_to_reject(self, name: str, hello: Hello) -> tuple[str, str] | None:
        if hello.name != name:
            return "another node's name", f"it has the key of {name}, but calls itself {hello.name[:20]!r}"
        claims_release = hello.version != "" or name == ORCHESTRATOR
        if claims_release and hello.version != VERSION:
            return "wrong version", f"it runs Airbed {hello.version[:20]!r}, and the air {VERSION!r}"
        if self.air and name != ORCHESTRATOR:
            setup = self.air.setup
            if name not in self.air.states:
                return (
                    "not in the scenario",
                    f"the scenario has {setup.bs} BSs and {setup.ues} UEs, and no {name}",
                )
            if hello.scheme_digest not in ("", setup.scheme_digest):
                return "wrong scheme", f"its --scheme is not the run's scheme, {setup.scheme}"
        return None

    def _handle_request(self, message: object, frame: bytes | memoryview, now: float) -> None:
        try:
            if isinstance(message, Finish):
                self.end(message.reason)
            elif self._scores_due:
                self.end("The air got a request before it had answered the last.")
            elif isinstance(message, Describe):
                file = replace(message.file, path=self._options.channel_file or message.file.path)
                self._send(ORCHESTRATOR, describe(file))
            elif isinstance(message, Configure) and self.air is None:
                self._configure(message)
            elif isinstance(message, AskTimes):
                self._send(ORCHESTRATOR, self.watch.times(), recorded=False)
            elif isinstance(message, Frozen):
                self.watch.frozen(message.nodes, message.ms / 1000)
                self._send(ORCHESTRATOR, Done(), recorded=False)
            elif self.air:
                self._record(True, ORCHESTRATOR, frame)
                if isinstance(message, Suspend):
                    self._disconnect(message)
                if isinstance(message, RunScores):
                    self._scores_due = message
                else:
                    self.air.request(message, now)
            else:
                self.end("The orchestrator did not begin with Configure.")
        except AirbedError as error:
            self.end(str(error), isinstance(error, BadInput))

    def _configure(self, config: Configure) -> None:
        for key, ours in self._options.settings.items():
            if (theirs := config.settings.get(key)) != ours:
                raise BadInput(f"The air's scenario has {key} = {ours}, and the orchestrator's {theirs}.")
        if keyless := [node for node in config.setup.nodes if node not in self._names_with_keys]:
            raise BadInput(f"The air has no key for {listing(keyless)}. Make keys for this scenario.")
        if config.air_bytes > (room := memory().size):
            raise BadInput(
                f"The air needs about {in_bytes(config.air_bytes)} of memory, and has {in_bytes(room)}. "
                "Give it more, or use a smaller --batch or network."
            )
        users = [file.name for file in config.air_settings.score_files if file.users]
        if users and self._options.wall_lacks:
            raise BadInput(
                f"The air would run the score {users[0]} with no whole wall: its machine lacks "
                f"{self._options.wall_lacks}. Start the air on another, or with --trust-scores if whoever "
                "holds the orchestrator's key may run code there."
            )
        if config.air_settings.file and self._options.channel_file:
            config.air_settings = replace(
                config.air_settings, file=replace(config.air_settings.file, path=self._options.channel_file)
            )
        if config.storage and not Path(config.storage.folder).is_dir():  # the run folder is on another host
            config.storage = replace(
                config.storage, folder=str(Path("runs", Path(config.storage.folder).name))
            )
        self._placed = config.hosts
        self.air = Air(config, self._send, self.incidents, watch=self.watch)
        self.longest_silence_s = max(config.air_settings.timeout_s / 8, CHECK_S)  # nodes redial at a half
        self._largest_frame = min(config.air_settings.largest_frame, MAX_FRAME_BYTES)
        self._record(True, ORCHESTRATOR, encode(config))
        self._send(ORCHESTRATOR, Done())
        for name in [name for name in self.peers if name != ORCHESTRATOR]:
            peer = self.peers.pop(name)
            if peer.route and self._transmit(peer.route, _BEAT):
                self._handle_hello(name, peer.route, peer.serial, peer.hello, peer.heard_at)

    def _disconnect(self, suspend: Suspend) -> None:
        for name in suspend.nodes:
            peer = self.peers.get(name)
            if peer and suspend.how is FaultKind.KILL:
                peer.route = None
                peer.killed = peer.hello.instance
            elif peer and suspend.how is FaultKind.PARTITION:
                self._send(name, Hangup())
                peer.route = None

    def _check_connections(self, now: float) -> None:
        """A send is how a ROUTER socket learns that a connection has closed."""
        air = self.air
        timeout_s = 2 * max(air.settings.timeout_s, _RECONNECT_S) if air else self._options.wait_s
        orchestrator = self.peers.get(ORCHESTRATOR)
        beat = encode(stalled) if air and (stalled := air.stalled(_STALLED_MS)) else _BEAT
        if orchestrator and orchestrator.route and not self._transmit(orchestrator.route, beat):
            return self.end("The orchestrator has gone.")
        if now - (orchestrator.heard_at if orchestrator else 0) > timeout_s:
            return self.end(f"No word from an orchestrator for {timeout_s:g} s.")
        if air is None:
            return None
        overdue_s = min(
            CHECK_S * max(1, len(air.states) / _NODES_PER_CHECK), max(air.settings.timeout_s / 4, CHECK_S)
        )
        for name, (_, since) in list(air.unanswered.items()):
            peer = self.peers.get(name)
            if peer and peer.route and now - since >= overdue_s and not self._transmit(peer.route, _BEAT):
                peer.gone_at = peer.gone_at or now
                if now - peer.gone_at >= min(_RECONNECT_S, air.settings.timeout_s):
                    peer.route = None
                    air.depart(name, "its connection has closed")
        return None
