"""The inbox check: a node received its own blocks, its orders and the public scalars, and nothing else.

Each block is computed again, link by link, from the recorded transmissions and from the channel and
the noise that the seed gives. None of the air's own summing code takes part.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from airbed.audit.reader import Frame, RecordingReader
from airbed.audit.verdict import Check, Findings
from airlink.arrays import Complex, Flags, Real, energy, herm
from airlink.codec import Malformed
from airlink.control import Begin, Channel, Open, PhaseReport
from airlink.entropy import derive
from airlink.messages import DOWNLINK, FEEDBACK, UPLINK, Block, Hangup, Order, Slot, Welcome
from airlink.names import AIR, BS, ORCHESTRATOR, UE, index_of, is_node, role_of
from channel_server.fading import channels
from channel_server.medium import antenna_rows, noise
from orchestrator.schedule import Scaling

_TOLERANCE = 1e-9


class InboxCheck:
    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._found = Findings("Inbox")
        self._blocks = 0
        self._begin()

    def _begin(self) -> None:
        self._from_file: list[Complex] = []
        self._channels: Iterator[tuple[int, Complex]] | None = None
        self._H: tuple[int, Complex] | None = None
        self._heard: dict[tuple[int, str], tuple[str, Complex, Real | None]] = {}
        self._reports: dict[str, dict[str, Real]] = {}
        self._settled: Flags | None = None

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        if frame.peer == AIR and isinstance(message, Channel):
            self._from_file.append(message.H)
        elif frame.peer == ORCHESTRATOR:
            if isinstance(message, Begin):
                self._begin()
            elif isinstance(message, Open):
                self._check_beta(reader, message)
            elif isinstance(message, PhaseReport):
                self._close(reader, message)
        elif is_node(frame.peer) and not frame.to_air:
            for text, slot in self._objections(reader, frame.peer, message):
                self._found.add(text, frame.peer, slot)

    def result(self, complete: bool) -> Check:
        return self._found.check(
            f"{self._blocks:,} blocks recomputed; all else was orders and public scalars", complete
        )

    def _objections(
        self, reader: RecordingReader, node: str, message: object
    ) -> Iterator[tuple[str, Slot | None]]:
        key = reader.world.key
        if isinstance(message, Malformed):
            yield f"it received what the protocol does not allow: {message}", reader.slot
        elif isinstance(message, Welcome):
            if message != Welcome(
                reader.setup, derive(key, "shared"), derive(key, "own", node), reader.world.timeout_s
            ):
                yield "its welcome holds other than the public parameters", reader.slot
        elif isinstance(message, Order):
            if not self._is_public(reader, message):
                yield "its order holds other than the open phase and the public scalars", message.slot
            for block in message.blocks:
                if text := self._wrong_block(reader, node, block):
                    yield text, Slot(message.slot.drop, block.iteration, block.phase)
        elif not isinstance(message, Hangup):
            yield f"it received a {type(message).__name__}, which is no message for a node", reader.slot

    def _is_public(self, reader: RecordingReader, order: Order) -> bool:
        if reader.round is None:
            return False
        request = reader.round.request
        settled = self._settled if self._settled is not None else np.zeros(len(reader.drops), np.bool_)
        return (
            (order.slot, order.drops, order.kind, order.feedback)
            == (request.slot, len(reader.drops), request.kind, request.score)
            and order.beta.keys() == request.beta.keys()
            and all(np.array_equal(order.beta[name], beta) for name, beta in request.beta.items())
            and (order.settled is None or np.array_equal(order.settled, settled))
        )

    def _wrong_block(self, reader: RecordingReader, node: str, block: Block) -> str | None:
        self._blocks += 1
        role, Y, beta = self._heard.get((block.iteration - block.age, block.phase), ("", None, None))
        if Y is None or role != role_of(node):
            return "it received a block of a phase in which it had nothing to hear"
        if block.age and not any(f.stale == block.age and node in f.nodes for f in reader.world.faults):
            return "it received a block of an earlier iteration, with no fault to explain it"
        if (beta is None) != (block.beta is None) or not np.array_equal(beta, block.beta):  # type: ignore[arg-type]
            return "its block came with another β than the public one"
        rows = antenna_rows(reader.setup.bs_antennas if role == BS else reader.setup.ue_antennas)
        if _agrees(block.Y, Y[:, rows[index_of(node)]]):
            return None
        owners = (index for index, theirs in enumerate(rows) if _agrees(block.Y, Y[:, theirs]))
        owner = next(owners, None)
        if owner is not None:
            return f"it received the block of {role}-{owner}"
        return "its block is not what the transmissions, the channel and the noise give"

    def _check_beta(self, reader: RecordingReader, request: Open) -> None:
        """β is the scenario's number, or follows from the UEs' recorded reports by the scheme's rule."""
        drops = len(reader.drops)
        for name, beta in request.beta.items():
            reports = [scalars.get(name, np.zeros(drops)) for scalars in self._reports.values()]
            stacked = np.stack(reports, axis=1) if reports else None
            due = self._scaling.beta(reader.setup.ue_power, drops, stacked, np.ones(len(reports), np.bool_))
            if beta.shape != due.shape or not np.allclose(beta, due, rtol=_TOLERANCE, atol=0):
                self._found.add(
                    f"β of {name} does not follow from the scaling rule", ORCHESTRATOR, request.slot
                )

    def _close(self, reader: RecordingReader, closed: PhaseReport) -> None:
        if reader.round is None:
            return
        request, setup = reader.round.request, reader.setup
        slot, sender = request.slot, request.sender
        used = {
            n: r
            for n, r in reader.round.replies.items()
            if role_of(n) == sender and closed.heard[index_of(n)]
        }
        self._settled = self._settled if closed.settled is None else closed.settled
        if request.kind == FEEDBACK:
            self._reports = {node: reply.scalars for node, reply in used.items()}
        if request.kind not in (DOWNLINK, UPLINK):
            return
        H = self._channel(reader, slot.iteration)
        links = herm(H) if sender == BS else H
        Y = noise(setup, reader.world, reader.drops, slot, request.kind, request.symbols)
        Y = np.zeros((*links.shape[:2], request.symbols), np.complex128) if Y is None else Y
        columns = antenna_rows(setup.bs_antennas if sender == BS else setup.ue_antennas)
        for node, reply in used.items():
            if reply.X is not None:
                Y += links[:, :, columns[index_of(node)]] @ reply.X
        self._heard[slot.iteration, slot.phase] = UE if sender == BS else BS, Y, request.beta.get(slot.phase)
        oldest = slot.iteration - 1 - max((fault.stale for fault in reader.world.faults), default=0)
        self._heard = {key: heard for key, heard in self._heard.items() if key[0] >= oldest}

    def _channel(self, reader: RecordingReader, iteration: int) -> Complex:
        if self._channels is None:
            from_file = reader.world.file is not None
            source = (
                repeat(np.stack(self._from_file))
                if from_file
                else channels(reader.setup, reader.world, reader.drops)
            )
            self._channels = enumerate(source)
        while self._H is None or self._H[0] < iteration:
            self._H = next(self._channels)
        return self._H[1]


def _agrees(got: Complex, due: Complex) -> bool:
    return got.shape == due.shape and bool(np.all(energy(got - due) <= _TOLERANCE**2 * energy(due)))
