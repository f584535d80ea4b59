"""One file of a recording, read in order, with the state of the run at each frame."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from airlink.codec import Malformed, decode
from airlink.control import Begin, Configure, Open
from airlink.messages import Order, Reply, Slot
from airlink.names import ORCHESTRATOR, is_node
from airlink.recording import Damaged, read_entries


class Frame(NamedTuple):
    to_air: bool
    peer: str
    data: bytes
    message: object  # a Malformed where a frame to or from a node cannot be decoded
    asked_for: bool  # a reply to the order that its sender held


@dataclass
class Round:
    """The phase that was opened last, and the first reply of each node that was ordered to act in it."""

    request: Open
    replies: dict[str, Reply] = field(default_factory=dict)


class RecordingReader:
    def __init__(self, file: BinaryIO) -> None:
        self._entries = read_entries(file)
        first = next(self._entries, None)
        config = self._decode(first.peer, first.frame) if first else None
        if not isinstance(config, Configure):
            raise Damaged("it does not begin with the run's settings")
        self.config, self.setup, self.world = config, config.setup, config.world
        self.drops = range(0)
        self.round: Round | None = None
        self.ordered: dict[str, Slot] = {}  # each node's last order
        self._orders: dict[str, bytes] = {}
        self._owing: set[str] = set()

    @property
    def slot(self) -> Slot | None:
        return self.round.request.slot if self.round else None

    def __iter__(self) -> Iterator[Frame]:
        nodes = set(self.setup.nodes)
        for to_air, peer, data in self._entries:
            if is_node(peer) and peer not in nodes:
                raise Damaged(f"it names {peer}, which is not in the run")
            message, asked_for = self._decode(peer, data), False
            if peer == ORCHESTRATOR and isinstance(message, Begin):
                self.drops, self.round = range(message.drop, message.drop + message.drops), None
            elif peer == ORCHESTRATOR and isinstance(message, Open):
                self.round = Round(message)
            elif isinstance(message, Order) and not to_air:
                if self._orders.get(peer) == data:
                    continue  # sent again after a reconnection
                self.ordered[peer], self._orders[peer] = message.slot, data
                self._owing.add(peer)
            elif isinstance(message, Reply) and peer in self._owing and self.ordered[peer] == message.slot:
                self._owing.remove(peer)
                asked_for = True
                if self.round and message.slot == self.slot:
                    self.round.replies.setdefault(peer, message)
            yield Frame(to_air, peer, data, message, asked_for)

    @staticmethod
    def _decode(peer: str, data: bytes) -> object:
        try:
            return decode(data)
        except Malformed as error:
            if not is_node(peer):
                raise Damaged(f"a message cannot be read ({error})") from None
            return error
