"""One batch of drops on the air: what the accepted replies of a phase add up to."""

from pathlib import Path

import numpy as np

from airlink.arrays import Complex, Real
from airlink.entropy import Streams
from airlink.host.files import atomic
from airlink.names import BS, CPU, UE
from airlink.scores import RATES, SCORES
from airlink.settings import AirSettings, PublicSettings
from airlink.wire import parcels
from airlink.wire.control import Open, PhaseReport, Supplied
from airlink.wire.messages import BACKHAUL, DATA, DATA_REPORT, DOWNLINK, FEEDBACK, Reply
from channel_server.physics.limits import allowed_share, data_share
from channel_server.physics.medium import Medium, noise
from channel_server.physics.scoreboard import Scoreboard
from channel_server.physics.scorer import Scorer
from channel_server.rounds.inboxes import Inboxes
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.validation import unsound


class Batch:
    """`recorded` has its channels or set-ups in place of the air's file, which is then not opened."""

    def __init__(
        self,
        setup: PublicSettings,
        air_settings: AirSettings,
        drops: range,
        inboxes: Inboxes,
        incidents: IncidentLog,
        recorded: list[Supplied] | None = None,
    ) -> None:
        self._setup = setup
        self._air_settings = air_settings
        self.drops = drops
        self.inboxes = inboxes
        self.medium = Medium(setup, air_settings, drops, recorded)
        self.board = Scoreboard(setup, len(drops), air_settings.tolerance)
        self.names = {BS: setup.nodes[: setup.bs], UE: setup.nodes[setup.bs :][: setup.ues], CPU: [CPU]}
        self._incidents = incidents
        self._columns = {BS: sum(setup.streams), UE: max(setup.streams)}  # of the stacked W and v
        self._W = self.medium.stack(BS, self._columns[BS], [None] * setup.bs)
        self._in_last_downlink = np.ones(setup.bs, np.bool_)
        self._scorer = Scorer(self.medium)
        self._scores = [
            score
            for score in SCORES
            if score.name in air_settings.scores and score.is_due(setup) and not score.obstacle(setup)
        ]
        self._drawn: tuple[Open, Complex | None] | None = None
        self._streams = Streams(air_settings.key)
        self._started = False

    def noise(self, phase: Open) -> Complex | None:
        """The phase's noise. The air calls this early too, while the nodes compute."""
        if self._drawn is None or self._drawn[0] is not phase:
            self._drawn = (
                phase,
                noise(self._setup, self._streams, self.drops, phase.slot, phase.kind, phase.symbols),
            )
        return self._drawn[1]

    def close(self, phase: Open, replies: dict[str, Reply], lost: set[str]) -> tuple[PhaseReport, float]:
        """Sum, deliver and score. The senders in `lost` did send, but a fault took it.

        Returns the report, and the seconds for which faults hold the receptions.
        """
        senders = self.names[phase.sender]
        silence = Reply(phase.slot)
        sent = [replies.get(node, silence) for node in senders]
        heard = np.array([r.X is not None or bool(r.scalars or r.parcels) for r in sent])
        if lost:
            heard &= [node not in lost for node in senders]
        if phase.slot.phase == DATA and self._air_settings.data_as_scored:
            heard &= self._in_last_downlink
        closed = PhaseReport(phase.slot, heard, 0.0)
        if phase.slot.phase not in (DATA, DATA_REPORT):  # data meets the channel that was last scored
            self.medium.move_to(phase.slot.iteration)

        if phase.kind == BACKHAUL:
            closed.backhaul_bytes = sum(parcels.size(parcel) for reply in sent for parcel in reply.parcels)
            delay = self._air_settings.backhaul_delay if self._started and phase.sender == BS else 0
            through = [(senders[n], parcel) for n in np.flatnonzero(heard) for parcel in sent[n].parcels]
            return closed, self.inboxes.hand_parcels(phase.slot, through, delay)

        X, feedback = self._measure(phase, sent, closed)
        if phase.kind == FEEDBACK:
            for n in np.flatnonzero(heard):
                for name, values in sent[n].scalars.items():
                    if name not in closed.scalars:
                        closed.scalars[name] = np.zeros((len(self.drops), len(senders)))
                    closed.scalars[name][:, n] = values
        if feedback is not None and phase.kind == DOWNLINK:
            self._W = feedback
            self._in_last_downlink = closed.heard
            self._started = True
        elif feedback is not None:
            self._score(closed, feedback)
        return closed, 0.0 if X is None else self._radiate(phase, X)

    def save_state(self, folder: Path) -> None:
        with atomic(folder / "parts" / f"state-{self.drops.start}.npz") as file:
            np.savez(file, allow_pickle=False, **self.board.state(self.medium))

    def _score(self, closed: PhaseReport, v: Complex) -> None:
        """The data phase is held against the rates alone, and is no part of training."""
        training = closed.slot.phase != DATA_REPORT
        for score in self._scores if training else [RATES]:
            closed.set_score(score, score.compute(self._scorer, self._W, v))
        if training:
            self.board.note(self._scorer, self._W, v)
            closed.settled = self.board.settled

    def _measure(
        self, phase: Open, sent: list[Reply], closed: PhaseReport
    ) -> tuple[Complex | None, Complex | None]:
        """Stack the blocks and the feedback, note and limit their power, and zero what does not go out."""
        medium = self.medium
        role = phase.sender
        downlink = phase.kind == DOWNLINK
        X = feedback = None
        with np.errstate(over="ignore", invalid="ignore"):
            shown: Real = np.zeros((len(self.drops), len(sent)))
            if downlink or phase.score:
                feedback = medium.stack(role, self._columns[role], [r.feedback for r in sent])
                shown = medium.energies(role, feedback)
            checked = power = shown
            if phase.kind != FEEDBACK:
                X = medium.stack(role, phase.symbols, [r.X for r in sent])
                power = medium.energies(role, X) / phase.symbols
                checked = np.maximum(power, shown)
                # A BS is scored on its W, so that must keep the limit as well as its block.
                closed.power = checked if downlink else power
                closed.air_bytes = sum(r.X.nbytes for r in sent if r.X is not None)
        refused = unsound(checked)
        for n in refused:
            self._incidents.refuse_transmission(self.names[role][n], "not finite")
            closed.heard[n] = False
            if closed.power is not None:
                closed.power[:, n] = 0
            if feedback is not None:
                feedback[:, medium.rows[role][n]] = 0
        if X is not None and not closed.heard.all():
            for n in np.flatnonzero(~closed.heard).tolist():
                X[:, medium.rows[role][n]] = 0
                if downlink and feedback is not None:  # v is still scored when a UE's block is lost
                    feedback[:, medium.rows[role][n]] = 0
        if X is not None and self._air_settings.enforce_power:
            power[:, refused] = shown[:, refused] = 0
            self._enforce(phase, closed, X, power, feedback if downlink else None, shown)
        return X, feedback

    def _enforce(
        self, phase: Open, closed: PhaseReport, X: Complex, power: Real, W: Complex | None, shown: Real
    ) -> None:
        """Scale the stacked X and W down to the limit, in place. `power` and `shown` are their powers."""
        role = phase.sender
        limit = self._setup.bs_power if role == BS else self._setup.ue_power
        share = allowed_share(power, limit)
        closed.scaled = share < 1
        closed.power = power * share
        if W is not None:
            share_of_W = allowed_share(shown, limit)
            if phase.slot.phase == DATA:
                share = np.minimum(share, data_share(power * closed.heard, share_of_W, limit))
            closed.scaled |= share_of_W < 1
            closed.power = np.maximum(power * share, shown * share_of_W)
            self.medium.scale(role, W, share_of_W)
        self.medium.scale(role, X, share)

    def _radiate(self, phase: Open, X: Complex) -> float:
        Y = self.medium.carry(phase.kind, self.medium.emit(phase.sender, phase.slot, X), self.noise(phase))
        role = UE if phase.sender == BS else BS
        beta = phase.beta.get(phase.slot.phase)
        return self.inboxes.hand_blocks(self.names[role], self.medium.rows[role], phase.slot, Y, beta)
