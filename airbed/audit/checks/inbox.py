"""The inbox check: a node received only its own blocks and statistics, its orders and public values."""

from collections.abc import Iterator

import numpy as np

from airbed.audit.checks.beta import BetaRule
from airbed.audit.checks.reception import Reception
from airbed.audit.differences import differences
from airbed.audit.findings import Check, Findings
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader, Round
from airlink.arrays import Complex, Real, energy, row_energy
from airlink.entropy import derive
from airlink.names import BS, ORCHESTRATOR, UE, index_of, is_node, role_of
from airlink.wire.codec import Malformed, encode
from airlink.wire.control import Begin
from airlink.wire.messages import (
    DOWNLINK,
    PLANNING,
    UPLINK,
    UPLINK_DATA,
    Block,
    Hangup,
    Order,
    Slot,
    Statistics,
    Welcome,
)
from channel_server.physics.large_scale import LargeScale
from channel_server.physics.medium import antenna_rows

_TOLERANCE = 1e-9


class InboxCheck:
    def __init__(self, evidence: Evidence) -> None:
        self._beta = BetaRule(evidence)
        self._found = Findings("Inbox")
        self._blocks = 0
        self.loudest = 0.0  # the highest SNR at a UE's antenna in a DL block
        self._begin()

    def _begin(self) -> None:
        self._reception: Reception | None = None
        self._large_scale: LargeScale | None = None
        self._heard: dict[tuple[int, str], tuple[str, Complex, Real | None]] = {}

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if frame.peer == ORCHESTRATOR:
            for name, phase in self._beta.breaches(reader, frame):
                self._found.add(f"β of {name} does not follow from the scaling rule", ORCHESTRATOR, phase)
            if isinstance(frame.message, Begin):
                self._begin()
            elif closed := reader.closed_by(frame):
                self._close(reader, closed)
        elif is_node(frame.peer) and not frame.to_air:
            for text, slot in self._objections(reader, frame.peer, frame.message):
                self._found.add(text, frame.peer, slot)

    def result(self, complete: bool) -> Check:
        return self._found.check(
            f"{self._blocks:,} blocks recomputed; all else was orders and public scalars", complete
        )

    def _objections(
        self, reader: RecordingReader, node: str, message: object
    ) -> Iterator[tuple[str, Slot | None]]:
        key = reader.air_settings.key
        if isinstance(message, Malformed):
            yield f"it received what the protocol does not allow: {message}", reader.slot
        elif isinstance(message, Welcome):
            keys = derive(key, "shared"), derive(key, "own", node)
            if encode(message) != encode(Welcome(reader.setup, *keys, reader.air_settings.timeout_s)):
                yield "its welcome holds other than the public parameters", reader.slot
        elif isinstance(message, Order):
            if not self._is_public(reader, message):
                yield "its order holds other than the open phase and the public scalars", message.slot
            own = self._own_statistics(reader, node) if message.statistics else None
            if own and message.kind == PLANNING:
                own = own.of_first_drop()
            if any(differences(message.statistics, own)):
                yield "it received other statistics than those of its own links and cluster", message.slot
            if message.parcels and not (reader.air_settings.backhaul and role_of(node) != UE):
                yield "it received a parcel, and has no backhaul", message.slot
            for block in message.blocks:
                if text := self._wrong_block(reader, node, block):
                    yield text, Slot(message.slot.drop, block.iteration, block.phase)
        elif not isinstance(message, Hangup):
            yield f"it received a {type(message).__name__}, which is no message for a node", reader.slot

    def _is_public(self, reader: RecordingReader, order: Order) -> bool:
        if reader.round is None:
            return False
        request = reader.round.request
        return (
            (order.slot, order.drops, order.kind, order.feedback)
            == (
                request.slot,
                1 if request.kind == PLANNING else len(reader.drops),
                request.kind,
                request.score,
            )
            and order.beta.keys() == request.beta.keys()
            and all(np.array_equal(order.beta[name], beta) for name, beta in request.beta.items())
            and (order.settled is None or np.array_equal(order.settled, reader.settled))
        )

    def _wrong_block(self, reader: RecordingReader, node: str, block: Block) -> str | None:
        arrived = np.ones(len(reader.drops), np.bool_) if block.missed is None else ~block.missed
        self._blocks += int(arrived.sum())
        role, Y, beta = self._heard.get((block.iteration - block.age, block.phase), ("", None, None))
        if Y is None or role != role_of(node):
            return "it received a block of a phase in which it had nothing to hear"
        if block.age and not any(
            f.stale == block.age and node in f.nodes for f in reader.air_settings.faults
        ):
            return "it received a block of an earlier iteration, with no fault to explain it"
        if (beta is None) != (block.beta is None) or not np.array_equal(beta, block.beta):  # type: ignore[arg-type]
            return "its block came with another β than the public one"
        rows = antenna_rows(reader.setup.bs_antennas if role == BS else reader.setup.ue_antennas)
        if block.missed is not None:  # the second air shows that a fault has drawn these drops
            Y = Y * arrived[:, None, None]
        if _agrees(block.Y, Y[:, rows[index_of(node)]]):
            return None
        owners = (index for index, theirs in enumerate(rows) if _agrees(block.Y, Y[:, theirs]))
        owner = next(owners, None)
        if owner is not None:
            return f"it received the block of {role}-{owner}"
        return "its block is not what the transmissions, the channel and the noise give"

    def _close(self, reader: RecordingReader, closed: Round) -> None:
        assert closed.report is not None
        request = closed.request
        slot = closed.request.slot
        if request.kind not in (DOWNLINK, UPLINK) or slot.phase == UPLINK_DATA:  # which reaches no BS
            return
        self._reception = self._reception or Reception(reader)
        Y = self._reception.heard(closed)
        hearers = UE if request.sender == BS else BS
        if hearers == UE:
            snr = row_energy(Y).max() / Y.shape[-1] / reader.setup.ue_noise
            self.loudest = max(self.loudest, float(snr))
        self._heard[slot.iteration, slot.phase] = hearers, Y, request.beta.get(slot.phase)
        oldest = slot.iteration - 1 - max((fault.stale for fault in reader.air_settings.faults), default=0)
        self._heard = {key: heard for key, heard in self._heard.items() if key[0] >= oldest}

    def _own_statistics(self, reader: RecordingReader, node: str) -> Statistics | None:
        """The pilots are public. A BS also gets its own links' covariances and its own cluster."""
        if not reader.setup.statistics:
            return None
        whole = self._large_scale = self._large_scale or reader.source().large_scale
        if whole is None:
            return None
        own = Statistics(whole.by_drop(whole.pilot.astype(np.float64)))
        if role_of(node) == BS:
            b = index_of(node)
            own.R = whole.by_drop(whole.covariances(b))
            own.serves = whole.by_drop(whole.serves)[:, b]
        return own


def _agrees(got: Complex, due: Complex) -> bool:
    return got.shape == due.shape and bool(np.all(energy(got - due) <= _TOLERANCE**2 * energy(due)))
