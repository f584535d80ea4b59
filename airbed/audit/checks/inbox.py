"""The inbox check: a node received only its own blocks and statistics, its orders and public values."""

from collections.abc import Iterator, Mapping

import numpy as np

from airbed.audit.checks.late_arrivals import LateArrivals
from airbed.audit.differences import differences
from airbed.audit.findings import Check, Findings
from airbed.audit.recording import Evidence, Frame, RecordingReader, Round
from airlink.arrays import Complex, Flags, Real, energy, herm, row_energy
from airlink.entropy import Streams, derive
from airlink.names import BS, ORCHESTRATOR, UE, index_of, is_node, role_of
from airlink.settings import POWER_MARGIN, LinkFault
from airlink.subcarriers import with_axis
from airlink.wire.codec import Malformed, encode
from airlink.wire.control import Begin
from airlink.wire.messages import (
    DOWNLINK,
    FEEDBACK,
    PLANNING,
    UPLINK,
    UPLINK_DATA,
    WITH_TEST_SYMBOLS,
    Block,
    Hangup,
    Order,
    Slot,
    Statistics,
    Welcome,
)
from channel_server.physics.large_scale import LargeScale
from channel_server.physics.medium import antenna_rows
from channel_server.physics.noise import noise
from channel_server.physics.radios import Radios
from orchestrator.schedule import Scaling

_TOLERANCE = 1e-9
Reports = Mapping[tuple[str, Slot], dict[str, Real]]  # by UE and phase

_OF_THE_RECORDED = 1e-9
_OF_THE_REPLAYED = 1e-6  # an exact β is as far off as the reports may be


class InboxCheck:
    def __init__(self, evidence: Evidence) -> None:
        self._beta = BetaRule(evidence)
        self._found = Findings("Inbox")
        self._blocks = 0
        self._faults: tuple[LinkFault, ...] = ()
        self._ages: dict[str, set[int]] = {}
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
            elif frame.closed:
                self._close(reader, frame.closed)
        elif is_node(frame.peer) and not frame.to_air:
            for text, slot in self._objections(reader, frame.peer, frame.message):
                self._found.add(text, frame.peer, slot)

    def result(self) -> Check:
        return self._found.check(
            f"{self._blocks:,} blocks recomputed; all else was orders and public scalars"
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
        if not (request := reader.request):
            return False
        drops = 1 if request.kind == PLANNING else len(reader.drops)
        return (
            (order.slot, order.kind, order.feedback) == (request.slot, request.kind, request.score)
            and order.drops == drops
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
        if block.age and block.age not in self._planned_ages(reader).get(node, ()):
            return "it received a block of an earlier iteration, with no fault to explain it"
        if (beta is None) != (block.beta is None) or not np.array_equal(beta, block.beta):  # type: ignore[arg-type]
            return "its block came with another β than the public one"
        rows = antenna_rows(reader.setup.bs_antennas if role == BS else reader.setup.ue_antennas)
        if block.missed is not None:  # the second air shows that a fault has drawn these drops
            Y = Y * arrived[:, None, None]
        if _agrees(block.Y, Y[:, rows[index_of(node)]]):
            return None
        for index, theirs in enumerate(rows):
            if _agrees(block.Y, Y[:, theirs]):
                return f"it received the block of {role}-{index}"
        return "its block is not what the transmissions, the channel and the noise give"

    def _planned_ages(self, reader: RecordingReader) -> Mapping[str, set[int]]:
        """By node, how old the faults can make its blocks. A live run's faults change as it goes."""
        if self._faults is not reader.air_settings.faults:
            self._faults = reader.air_settings.faults
            self._ages = {}
            for fault in self._faults:
                for node in fault.nodes if fault.stale else ():
                    self._ages.setdefault(node, set()).add(fault.stale)
        return self._ages

    def _close(self, reader: RecordingReader, closed: Round) -> None:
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
        oldest = slot.iteration - 1 - max(map(max, self._planned_ages(reader).values()), default=0)
        self._heard = {key: heard for key, heard in self._heard.items() if key[0] >= oldest}

    def _own_statistics(self, reader: RecordingReader, node: str) -> Statistics | None:
        """The pilots are public. A BS also gets its own links' statistics and its own cluster."""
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
            if (los := whole.lines_of_sight(b)) is not None:
                own.los = whole.by_drop(los)
            if whole.ue_correlation is not None:
                own.ue_correlation = whole.by_drop(whole.ue_correlation)
        return own


def _agrees(got: Complex, due: Complex) -> bool:
    return got.shape == due.shape and bool(np.all(energy(got - due) <= _TOLERANCE**2 * energy(due)))


class BetaRule:
    """Each β is the scenario's number, or follows from the UEs' reports by the scheme's rule.

    `replayed` reports take the place of the recorded ones.
    """

    def __init__(self, evidence: Evidence, replayed: Reports | None = None) -> None:
        summary = evidence.summary
        self._scaling = Scaling(summary.beta, summary.beta_percentile, summary.beta_step_db)
        self._replayed = replayed or {}
        self._tolerance = _OF_THE_REPLAYED if replayed else _OF_THE_RECORDED
        self._reports: list[tuple[dict[str, Real], Flags]] = []  # each UE's, and in which drops it was heard
        self._due: dict[str, Real] = {}  # by those reports

    def breaches(self, reader: RecordingReader, frame: Frame) -> Iterator[tuple[str, Slot]]:
        """It is shown the recording in order, and names each β that is wrong, with the phase that had it."""
        if isinstance(frame.message, Begin):
            self._reports = []
            self._due.clear()
        if not (closed := frame.closed):
            return
        slot = closed.request.slot
        for name, beta in closed.request.beta.items():
            if name not in self._due:
                self._due[name] = self._by_rule(reader, name)
            due = self._due[name]
            if beta.shape != due.shape or not (abs(beta - due) <= self._tolerance * due).all():
                yield name, slot
        if closed.request.kind == FEEDBACK:
            heard = closed.report.heard_in_drops
            self._due.clear()
            self._reports = [
                (self._replayed.get((node, slot), reply.scalars), heard[:, index_of(node)])
                for node, reply in closed.replies.items()
                if role_of(node) == UE and heard[:, index_of(node)].any()
            ]

    def _by_rule(self, reader: RecordingReader, name: str) -> Real:
        drops = len(reader.drops)
        reports = [scalars.get(name, np.zeros(drops)) for scalars, _ in self._reports]
        stacked = np.stack(reports, axis=1) if reports else None
        reported = np.array([heard for _, heard in self._reports]).T
        return self._scaling.beta(reader.setup.ue_power, drops, stacked, reported)


def check_replayed_beta(evidence: Evidence, replayed: Reports, found: Findings) -> None:
    """On a grid, the last digit of a report can move β by a whole step, which every BS can read.

    So where a replay's report is not quite the recorded one, β is worked out from the replay's too.
    """
    rule = BetaRule(evidence, replayed)
    for reader in map(RecordingReader, evidence.recordings.values()):
        for name, slot in (breach for frame in reader for breach in rule.breaches(reader, frame)):
            text = f"β of {name} is another one with the last digits of the replayed reports"
            evidence.note_rounding(found, text, None, slot)


class Reception:
    """What the receivers of a phase should hear, computed link by link, in the batch that the reader is in.

    It takes the seed's draws from the air's code: channels, noise, radio errors. None of the air's code that
    limits, distorts, mixes or sums takes part.
    """

    def __init__(self, reader: RecordingReader) -> None:
        self._setup = reader.setup
        self._air_settings = air = reader.air_settings
        self._drops = reader.drops
        self._source = reader.source()
        self._radios = (
            Radios(reader.setup, air.radio, air.key, reader.drops, reader.clock) if air.radio else None
        )
        self._H = self._source.at(0)
        self._clock = reader.clock
        self._now_s: Real = np.zeros(len(reader.drops))
        errors_ns = self._radios.clock_errors_ns if self._radios else None
        self._late = LateArrivals(reader.setup, air, errors_ns)

    def heard(self, closed: Round) -> Complex:
        """Y [drop, antennas, symbols] at all receivers of a radio phase."""
        request = closed.request
        setup = self._setup
        slot = request.slot
        sender = request.sender
        radios = self._radios
        data = slot.phase in WITH_TEST_SYMBOLS
        if not data:  # data meets the last scored channel
            self._H = self._source.at(slot.iteration)
            if radios:
                radios.move_to(slot.iteration)
                self._now_s = self._clock.elapsed_s(slot.iteration)
        links = self._links(sender)
        D, F, receiving, sending = links.shape
        Y = np.zeros((D, F, receiving, request.symbols // F), np.complex128)
        unit = None
        if radios and radios.evm and (data or not setup.perfect_csi):
            unit = radios.unit_distortion(slot, (sending, request.symbols))
        columns = antenna_rows(setup.bs_antennas if sender == BS else setup.ue_antennas)
        up, down = self._mixers(sender)
        for node, X in self._radiated(closed).items():
            own = columns[index_of(node)]
            if radios and unit is not None:
                X = X + unit[:, own] * np.sqrt(radios.evm * np.mean(np.abs(X) ** 2, axis=2, keepdims=True))
            X = radios.chains[sender][:, own] * X if radios else X
            X = X if up is None else up[:, own] * X
            sent = np.stack([X[..., n::F] for n in range(F)], axis=1)
            Y += links[..., own] @ sent
            if paths := self._source.paths:
                self._late.correct(Y, paths, node, sent, endless=data)
        heard: Complex = np.moveaxis(Y, 1, 3).reshape(D, receiving, request.symbols)
        heard = heard if down is None else heard / down
        Z = noise(setup, Streams(self._air_settings.key), self._drops, slot, request.kind, request.symbols)
        return heard if Z is None else heard + Z

    def _mixers(self, sender: str) -> tuple[Complex, Complex] | tuple[None, None]:
        """The senders' and the receivers' carriers [drop, antennas, 1], over an exact one.

        A sender multiplies by its carrier, and a receiver divides by its own. The DL is the conjugate.
        """
        if not (self._radios and self._radios.frequency_errors_hz):
            return None, None
        bs, ues = (
            np.exp(2j * np.pi * self._now_s[:, None] * self._radios.frequency_errors_hz[role]).repeat(
                antennas, axis=1
            )[..., None]
            for role, antennas in ((BS, self._setup.bs_antennas), (UE, self._setup.ue_antennas))
        )
        return (bs.conj(), ues.conj()) if sender == BS else (ues, bs)

    def _links(self, sender: str) -> Complex:
        """[drop, F, receiving antennas, sending antennas]. A late clock advances UL, and delays DL."""
        clocks = self._radios.clocks if self._radios else None
        if sender == BS:
            return herm(self._H if clocks is None else self._H / clocks)
        return self._H if clocks is None else self._H * clocks

    def _radiated(self, closed: Round) -> dict[str, Complex]:
        """The blocks that went out, scaled down where limits are enforced."""
        request = closed.request
        heard = closed.report.heard_in_drops.T
        replies = {
            node: reply
            for node, reply in closed.replies.items()
            if role_of(node) == request.sender and closed.report.heard[index_of(node)]
        }
        blocks = {node: reply.X for node, reply in replies.items() if reply.X is not None}
        if heard.shape[1] != 1:  # a fault may have taken some of a node's drops
            blocks = {node: X * heard[index_of(node), :, None, None] for node, X in blocks.items()}
        if not self._air_settings.enforce_power or not blocks:
            return blocks
        limit = self._setup.bs_power if request.sender == BS else self._setup.ue_power

        def fitting(power: Real) -> Real:
            return np.where(power > limit * (1 + POWER_MARGIN), limit / np.maximum(power, limit), 1.0)

        powers = {node: energy(X) / request.symbols for node, X in blocks.items()}
        shares = {node: fitting(power) for node, power in powers.items()}
        # Such a block follows its W or x, and all back off together.
        if request.slot.phase in WITH_TEST_SYMBOLS:
            shown = {node: r.feedback if request.sender == BS else r.uplink for node, r in replies.items()}
            of_W = {n: fitting(energy(with_axis(W)).mean(axis=1)) for n, W in shown.items() if W is not None}
            common = np.min([fitting(powers[node] * of_W[node]) for node in blocks], axis=0)
            shares = {node: np.minimum(shares[node], of_W[node] * common) for node in blocks}
        return {node: X * np.sqrt(shares[node])[:, None, None] for node, X in blocks.items()}
