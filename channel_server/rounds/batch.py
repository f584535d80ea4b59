"""One batch of drops on the air: what each node is told, and what a phase's accepted replies add up to."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink import data_phase
from airlink.arrays import Complex, Flags, Real, herm
from airlink.entropy import derive
from airlink.host.files import atomic
from airlink.names import BS, CPU, UE, along
from airlink.retired import Retired
from airlink.scores import RATES, REPORTED_SCORES, UPLINK_RATES, Design, Score
from airlink.settings import LARGEST_ENERGY, POWER_MARGIN, AirSettings
from airlink.subcarriers import precode
from airlink.wire import parcels
from airlink.wire.control import Carriers, Open, PhaseReport
from airlink.wire.messages import (
    AFTER_TRAINING,
    BACKHAUL,
    DATA,
    DATA_REPORT,
    DOWNLINK,
    FEEDBACK,
    NEXT,
    PLANNING,
    SOUNDING,
    UPLINK_DATA,
    WITH_TEST_SYMBOLS,
    Order,
    Reply,
)
from channel_server.physics.medium import Medium, allowed_share, antenna_rows, data_share
from channel_server.physics.noise import PhaseNoise
from channel_server.physics.scorer import Scoreboard, Scorer, by_node
from channel_server.rounds.inboxes import Inboxes, Receptions
from channel_server.rounds.incidents import IncidentLog

_MOST_CARRIERS = 8  # of one UE

# What the senders of a phase handed over: X, W or v, and V or x. Each is None where the phase has none.
_Stacked = tuple[Complex | None, Complex | None, Complex | None]


class Batch:
    def __init__(
        self, medium: Medium, air_settings: AirSettings, inboxes: Inboxes, incidents: IncidentLog
    ) -> None:
        self._setup = setup = medium.setup
        self._air_settings = air_settings
        self.drops = drops = medium.drops
        self.inboxes = inboxes
        self.medium = medium
        self.has_statistics: set[str] = set()  # the nodes that have been sent this batch's
        self.board = Scoreboard(setup, len(drops), air_settings.tolerance)
        self.names = {BS: setup.nodes[: setup.bs], UE: setup.nodes[setup.bs :][: setup.ues], CPU: [CPU]}
        self._incidents = incidents
        self._W = self._stack_shown(BS, [None] * setup.bs)
        self._V = self._W if setup.uplink else None
        self._in_last_downlink = np.ones((1, setup.bs), np.bool_)
        self._scorer = Scorer(self.medium)
        self._scores = [
            score
            for score in REPORTED_SCORES
            if score.name in air_settings.scores and score.is_due(setup) and not score.obstacle(setup)
        ]
        self.noise = PhaseNoise(setup, air_settings.key, drops)
        self._started = False
        self._uninspected: Design | None = None  # the last that was scored
        self._sounding: dict[str, NDArray[Any]] = {}  # for the scores of the last iteration

    def drops_in(self, phase: Open) -> int:
        """Planning is for the set-up, so its arrays have one row, whatever the batch."""
        return 1 if phase.kind == PLANNING else len(self.drops)

    def order_for(self, node: str, phase: Open) -> Order:
        """It carries all that the node has received since its last."""
        planning = phase.kind == PLANNING
        order = Order(phase.slot, self.drops_in(phase), phase.kind, phase.score, phase.beta)
        if not planning:
            order.settled = None if self._air_settings.tolerance is None else self.board.settled
            order.blocks, order.parcels = self.inboxes.collect(node, phase.slot.iteration)
        # These come with each order of planning, then once in a batch, and again after a loss of state.
        large_scale = self.medium.source.large_scale
        if self._setup.statistics and large_scale and node not in self.has_statistics:
            order.statistics = large_scale.statistics(node)
            order.plan = tuple(self.inboxes.plans.parcels[node])
            if planning:
                order.statistics = order.statistics.of_first_drop()
            else:
                self.has_statistics.add(node)
        return order

    def close(
        self, phase: Open, replies: dict[str, Reply], lost: dict[str, Flags]
    ) -> tuple[PhaseReport, Receptions]:
        """Sum, deliver and score. The senders in `lost` did send, but a fault took it in those drops.

        Returns the report, and what faults have done to the receptions.
        """
        senders = self.names[phase.sender]
        silence = Reply(phase.slot)
        sent = [replies.get(node, silence) for node in senders]
        closed = PhaseReport(phase.slot, np.empty(0, np.bool_), 0.0)
        closed.set_heard(self._heard(phase, sent, lost))
        if phase.slot.phase not in AFTER_TRAINING:  # data meets the channel that was last scored
            self.medium.move_to(phase.slot.iteration)

        if phase.kind in (BACKHAUL, PLANNING):
            closed.backhaul_bytes = self._bypassed(phase, replies, lost) if phase.chain else 0
            return closed, self._relay(phase, closed, dict(zip(senders, sent, strict=True)))

        X, feedback, uplink = self._measure(phase, sent, closed)
        if phase.kind == FEEDBACK:
            for n in np.flatnonzero(closed.heard):
                for name, values in sent[n].scalars.items():
                    if name not in closed.scalars:
                        closed.scalars[name] = np.zeros((len(self.drops), len(senders)))
                    closed.scalars[name][:, n] = values
        if feedback is not None and phase.kind == DOWNLINK:
            self._W = feedback
            self._V = uplink
            self._in_last_downlink = closed.heard_in_drops
            self._started = True
        elif feedback is not None:
            self._score(closed, Design(self._W, feedback, self._V, uplink))
        return closed, {} if X is None else self._radiate(phase, closed, X)

    def carriers(self) -> Carriers:
        if self._uninspected is None:
            return Carriers()
        shares = self._scorer.shares(self._uninspected)[0]
        self._uninspected = None
        strongest = np.argsort(-shares, axis=1)[:, :_MOST_CARRIERS]
        return Carriers(strongest.astype(np.float64), np.take_along_axis(shares, strongest, axis=1))

    def save_state(self, folder: Path, names: tuple[str, ...] | None) -> None:
        state = self.board.state(self.medium)
        with atomic(folder / "parts" / f"state-{self.drops.start}.npz", numbered=True) as file:
            np.savez(file, allow_pickle=False, **{name: state[name] for name in names or state})

    def for_score_files(self) -> dict[str, NDArray[Any]]:
        """What `nodes.scoring.batch` is made of. Each array begins with the drops, or the set-ups."""
        medium = self.medium
        arrays = self.board.state(medium) | self.board.noted | self._sounding
        arrays["drop"] = np.array(self.drops)
        ideal = not (medium.radios or medium.leakage(downlink=True) or medium.leakage(downlink=False))
        arrays["ideal"] = np.full(len(self.drops), ideal)
        if large_scale := medium.source.large_scale:
            M = max(self._setup.bs_antennas)
            R = np.zeros((*large_scale.gain.shape, M, M), np.complex128)
            los = np.zeros((*large_scale.gain.shape, M, max(self._setup.streams)), np.complex128)
            for b, own in enumerate(self._setup.bs_antennas):
                R[:, b, :, :own, :own] = large_scale.covariances(b)
                if (direct := large_scale.lines_of_sight(b)) is not None:
                    los[:, b, :, :own] = direct
            arrays |= {"setups_R": R, "setups_los": los}
            arrays |= {name: large_scale.by_drop(getattr(large_scale, name)) for name in ("pilot", "serves")}
        return arrays

    def _heard(self, phase: Open, sent: list[Reply], lost: dict[str, Flags]) -> Flags:
        """[drop or 1, sender]: what goes through, unless it is refused."""
        heard = np.array([[r.X is not None or bool(r.scalars or r.parcels) for r in sent]])
        missing = [(n, reply.silent) for n, reply in enumerate(sent) if reply.silent is not None]
        if lost:
            missing += [(n, lost[node]) for n, node in enumerate(self.names[phase.sender]) if node in lost]
        if missing:
            heard = heard.repeat(len(self.drops), axis=0)
        for n, drops in missing:
            heard[:, n] &= ~drops
        if phase.slot.phase == DATA and self._air_settings.data_as_scored:
            heard = heard & self._in_last_downlink
        return heard

    def _relay(self, phase: Open, closed: PhaseReport, sent: dict[str, Reply]) -> Receptions:
        """Bill the parcels, and deliver those that a chain has not carried already."""
        through = []
        for (node, reply), heard in zip(sent.items(), closed.heard, strict=True):
            for parcel in reply.parcels:
                if parcel.peer == node:  # what it keeps from planning crosses no link
                    self.inboxes.plans.parcels[node].append(parcel)
                    continue
                closed.backhaul_bytes += parcels.size(parcel)
                if heard and parcel.peer != NEXT:
                    through.append((node, parcel))
        delay = self._air_settings.backhaul_delay if self._started and phase.sender == BS else 0
        return self.inboxes.hand_parcels(phase, through, delay)

    def _bypassed(self, phase: Open, replies: dict[str, Reply], lost: dict[str, Flags]) -> int:
        """The bytes of each further hop, where a BS has heard a chain's message and not replaced it."""
        total = carried = 0
        paid = True
        for node in (node for node in along(self.names[BS], phase.chain) if node in replies):
            total += 0 if paid else carried
            own = sum(parcels.size(parcel) for parcel in replies[node].parcels if parcel.peer == NEXT)
            paid = bool(own) and node not in lost
            carried = own if paid else carried
        return total

    def _score(self, closed: PhaseReport, design: Design) -> None:
        """A data phase is held against its link's rates alone, and is no part of training."""
        if score := {DATA_REPORT: RATES, UPLINK_DATA: UPLINK_RATES}.get(closed.slot.phase):
            self._report(closed, score, design)
            return
        noted = {score.name: self._report(closed, score, design) for score in self._scores}
        if self._air_settings.score_files:
            for role, heard in ((BS, self._in_last_downlink), (UE, closed.heard_in_drops)):
                noted[f"{role}_heard"] = np.broadcast_to(heard, (len(self.drops), heard.shape[1]))
        self.board.note(self._scorer, design, **noted)
        self._uninspected = design
        closed.settled = self.board.settled

    def _report(self, closed: PhaseReport, score: Score, design: Design) -> NDArray[Any]:
        assert score.compute is not None
        closed.set_score(score, values := score.compute(self._scorer, design))
        return values

    def _stack_shown(self, role: str, arrays: list[Complex | None]) -> Complex:
        """The BSs' W or V, or the UEs' v or x."""
        setup = self._setup
        if role == BS:
            return self.medium.stack(BS, sum(setup.streams), arrays, setup.precoder_axes)
        return self.medium.stack(UE, max(setup.streams), arrays)

    def _measure(self, phase: Open, sent: list[Reply], closed: PhaseReport) -> _Stacked:
        """Stack what was handed over, zero what does not go out, and note and limit its power."""
        medium = self.medium
        role = phase.sender
        shows = phase.kind == DOWNLINK or phase.score
        X = medium.stack(role, phase.symbols, [r.X for r in sent]) if phase.kind != FEEDBACK else None
        feedback = self._stack_shown(role, [r.feedback for r in sent]) if shows else None
        uplink = self._stack_shown(role, [r.uplink for r in sent]) if shows and self._setup.uplink else None
        stacked = X, feedback, uplink
        with np.errstate(over="ignore", invalid="ignore"):
            energies = np.zeros((len(stacked), len(self.drops), len(sent)))
            for place, array in enumerate(stacked):
                if array is not None:
                    energies[place] = medium.energies(role, array)
            energies[0] /= max(phase.symbols, 1)
        if not energies.max() < LARGEST_ENERGY:  # some are huge, infinite or NaN
            refused = ~(energies.max(axis=(0, 1)) < LARGEST_ENERGY)
            for n in np.flatnonzero(refused):
                self._incidents.refuse_transmission(self.names[role][n], "not finite")
            energies[..., refused] = 0
            closed.set_heard(closed.heard_in_drops & ~refused)
            self._silence(role, refused[None], stacked)
        # These blocks are the precoder's own work. A UE's training block is not, so v and x are still
        # scored when that is lost.
        precoder, shown = (feedback, energies[1]) if role == BS else (uplink, energies[2])
        precoded = role == BS or phase.slot.phase == UPLINK_DATA
        if X is not None:
            if not closed.heard_in_drops.all():
                self._silence(role, ~closed.heard_in_drops, stacked if precoded else (X,))
            self._count_bytes(closed, sent)
            # A sender is scored on its precoder, so that must keep the limit as well as its block.
            closed.power = np.maximum(energies[0], shown) if precoded else energies[0]
            if self._air_settings.enforce_power:
                self._enforce(phase, closed, X, energies[0], precoder if precoded else None, shown)
        if precoder is not None and not precoded:
            self._limit_uplink(closed, precoder, shown)
        return stacked

    def _count_bytes(self, closed: PhaseReport, sent: list[Reply]) -> None:
        closed.air_bytes = sum(r.X.nbytes for r in sent if r.X is not None)
        if unsent := [r.silent * r.X[0].nbytes for r in sent if r.X is not None and r.silent is not None]:
            closed.air_bytes_by_drop = closed.air_bytes / len(self.drops) - np.sum(unsent, axis=0)
            closed.air_bytes = int(closed.air_bytes_by_drop.sum())

    def _silence(self, role: str, silent: Flags, arrays: tuple[Complex | None, ...]) -> None:
        """Zero the senders' rows, where `silent` [drop or 1, sender] says."""
        for n in silent.max(axis=0).nonzero()[0]:
            drops = silent[:, n] if len(silent) > 1 else slice(None)
            for array in arrays:
                if array is not None:
                    array[drops, ..., self.medium.rows[role][n], :] = 0

    def _limit_uplink(self, closed: PhaseReport, x: Complex, power: Real) -> None:
        closed.uplink_power = power
        if self._air_settings.enforce_power:
            share = allowed_share(power, self._setup.ue_power)
            closed.uplink_scaled = share < 1
            closed.uplink_power = power * share
            self._scale_down(closed, UE, x, share)

    def _enforce(
        self, phase: Open, closed: PhaseReport, X: Complex, power: Real, W: Complex | None, shown: Real
    ) -> None:
        """Scale the stacked X and W (or x) down to the limit, in place. They have `power` and `shown`."""
        role = phase.sender
        limit = self._setup.bs_power if role == BS else self._setup.ue_power
        assert closed.power is not None  # the larger of the two
        if closed.power.max() <= limit * (1 + POWER_MARGIN):
            closed.scaled = np.zeros(power.shape, np.bool_)
            return
        share = allowed_share(power, limit)
        closed.scaled = share < 1
        closed.power = power * share
        if W is not None:
            share_of_W = allowed_share(shown, limit)
            if phase.slot.phase in WITH_TEST_SYMBOLS:
                share = np.minimum(share, data_share(power * closed.heard_in_drops, share_of_W, limit))
            closed.scaled |= share_of_W < 1
            closed.power = np.maximum(power * share, shown * share_of_W)
            self._scale_down(closed, role, W, share_of_W)
        self._scale_down(closed, role, X, share)

    def _scale_down(self, closed: PhaseReport, role: str, stacked: Complex, share: Real) -> None:
        if share.min() == 1:
            return
        self.medium.scale(role, stacked, share)
        if Retired.UNMEASURED_EXCESS not in self._setup.retired:
            cut_db = -10 * np.log10(share.min(axis=1))
            closed.scaled_db = cut_db if closed.scaled_db is None else np.maximum(closed.scaled_db, cut_db)

    def _radiate(self, phase: Open, closed: PhaseReport, X: Complex) -> Receptions:
        sent = self.medium.radios.emit(phase.sender, phase.slot, X) if self.medium.radios else X
        Y = self.medium.carry(phase.kind, sent, self.noise.take(phase), phase.slot.phase in WITH_TEST_SYMBOLS)
        if phase.slot.phase == UPLINK_DATA:
            closed.scalars = self._decode(Y)
            return {}
        role = UE if phase.sender == BS else BS
        beta = phase.beta.get(phase.slot.phase)
        receptions = self.inboxes.hand_blocks(self.names[role], self.medium.rows[role], phase.slot, Y, beta)
        if phase.slot.phase == SOUNDING and self._air_settings.score_files and not self._started:
            got = [self.inboxes.holds(bs, SOUNDING, len(Y)) for bs in self.names[BS]]
            self._sounding = {
                "sounding": by_node(X, self._setup.ue_antennas),
                "sounding_Y": by_node(Y, self._setup.bs_antennas),
                "sounding_received": np.stack(got, axis=1),
            }
        return receptions

    def _decode(self, Y: Complex) -> dict[str, Real]:
        """Add up what the BSs' combiners give, as an ideal CPU would. Each measurement is [drop, ue]."""
        assert self._V is not None
        y = precode(herm(self._V), Y)
        sent = data_phase.symbols(self._setup, derive(self._air_settings.key, "shared"), self.drops)
        F = self._setup.subcarriers
        by_ue = [data_phase.measure(sent[:, own], y[:, own], F) for own in antenna_rows(self._setup.streams)]
        return {name: np.stack([one[name] for one in by_ue], axis=1) for name in by_ue[0]}
