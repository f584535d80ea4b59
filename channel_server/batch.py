"""One batch of drops on the air: what the accepted replies of a phase add up to."""

from pathlib import Path

import numpy as np

from airlink import parcels
from airlink.arrays import Complex, Real
from airlink.control import Channel, Open, PhaseReport
from airlink.entropy import Streams
from airlink.files import atomic
from airlink.messages import BACKHAUL, DATA, DATA_REPORT, DOWNLINK, FEEDBACK, Reply
from airlink.names import BS, CPU, UE
from airlink.settings import AirSettings, PublicSettings
from channel_server.inboxes import Inboxes
from channel_server.incidents import IncidentLog
from channel_server.limits import allowed_share, data_share
from channel_server.medium import Medium, noise
from channel_server.scoring import Scoreboard
from channel_server.validation import unsound


class Batch:
    """`recorded` has each drop's channel in place of the channel file, which is then not opened."""

    def __init__(
        self,
        setup: PublicSettings,
        world: AirSettings,
        drops: range,
        inboxes: Inboxes,
        incidents: IncidentLog,
        recorded: list[Channel] | None = None,
    ) -> None:
        self._setup, self._world, self.drops, self.inboxes = setup, world, drops, inboxes
        self.medium = Medium(setup, world, drops, recorded)
        self.board = Scoreboard(setup, len(drops), world.tolerance)
        self.names = {BS: setup.nodes[: setup.bs], UE: setup.nodes[setup.bs :][: setup.ues], CPU: [CPU]}
        self._incidents = incidents
        self._columns = {BS: sum(setup.streams), UE: max(setup.streams)}  # of the stacked W and v
        self._W = self.medium.stack(BS, self._columns[BS], [None] * setup.bs)
        self._hardening = world.realisations > 1 and max(setup.ue_antennas) == 1
        self._drawn: tuple[Open, Complex | None] | None = None
        self._streams = Streams(world.key)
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
        senders, silence = self.names[phase.sender], Reply(phase.slot)
        sent = [replies.get(node, silence) for node in senders]
        heard = np.array([r.X is not None or bool(r.scalars or r.parcels) for r in sent])
        if lost:
            heard &= [node not in lost for node in senders]
        closed = PhaseReport(phase.slot, heard, 0.0)
        if phase.slot.phase not in (DATA, DATA_REPORT):  # data meets the channel that was last scored
            self.medium.move_to(phase.slot.iteration)

        if phase.kind == BACKHAUL:
            closed.backhaul_bytes = sum(parcels.size(parcel) for reply in sent for parcel in reply.parcels)
            delay = self._world.backhaul_delay if self._started and phase.sender == BS else 0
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
            self._W, self._started = feedback, True
        elif feedback is not None:
            closed.rates = self.medium.rates(self._W, feedback)
            if phase.slot.phase != DATA_REPORT:
                self.board.note(self.medium, self._W, feedback)
                closed.settled = self.board.settled
                if self._hardening:
                    closed.hardening = self.medium.hardening_terms(self._W, feedback)
        return closed, 0.0 if X is None else self._radiate(phase, X)

    def save_state(self, folder: Path) -> None:
        with atomic(folder / "parts" / f"state-{self.drops.start}.npz") as file:
            np.savez(file, allow_pickle=False, **self.board.state(self.medium))

    def _measure(
        self, phase: Open, sent: list[Reply], closed: PhaseReport
    ) -> tuple[Complex | None, Complex | None]:
        """Stack the blocks and the feedback, note and limit their power, and zero what does not go out."""
        medium, role, downlink = self.medium, phase.sender, phase.kind == DOWNLINK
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
        if X is not None and self._world.enforce_power:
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
        closed.scaled, closed.power = share < 1, power * share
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
        role, beta = UE if phase.sender == BS else BS, phase.beta.get(phase.slot.phase)
        return self.inboxes.hand_blocks(self.names[role], self.medium.rows[role], phase.slot, Y, beta)
