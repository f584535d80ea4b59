"""One batch of drops on the air: what the accepted replies of a phase add up to."""

from pathlib import Path

import numpy as np

from airlink import parcels
from airlink.arrays import Complex, Real
from airlink.control import Open, PhaseReport
from airlink.messages import BACKHAUL, DATA_REPORT, DOWNLINK, FEEDBACK, Reply
from airlink.names import BS, CPU, UE
from airlink.settings import AirSettings, PublicSettings
from channel_server.inboxes import Inboxes
from channel_server.incidents import IncidentLog
from channel_server.medium import Medium, noise
from channel_server.scoring import Scoreboard
from channel_server.validation import unsound


class Batch:
    def __init__(
        self,
        setup: PublicSettings,
        world: AirSettings,
        drops: range,
        inboxes: Inboxes,
        incidents: IncidentLog,
    ) -> None:
        self._setup, self._world, self.drops, self.inboxes = setup, world, drops, inboxes
        self.medium = Medium(setup, world, drops)
        self.board = Scoreboard(setup, len(drops), world.tolerance)
        self.names = {BS: setup.nodes[: setup.bs], UE: setup.nodes[setup.bs :][: setup.ues], CPU: [CPU]}
        self._incidents = incidents
        self._W = self.medium.stack(BS, setup.ues, [None] * setup.bs)
        self._drawn: tuple[Open, Complex | None] | None = None
        self._started = False

    def noise(self, phase: Open) -> Complex | None:
        """The phase's noise. The air calls this early too, while the nodes compute."""
        if self._drawn is None or self._drawn[0] is not phase:
            self._drawn = (
                phase,
                noise(self._setup, self._world, self.drops, phase.slot, phase.kind, phase.symbols),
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
        return closed, 0.0 if X is None else self._radiate(phase, X)

    def save_state(self, folder: Path) -> None:
        self.board.save(folder / "parts" / f"state-{self.drops.start}.npz", self.medium.H)

    def _measure(
        self, phase: Open, sent: list[Reply], closed: PhaseReport
    ) -> tuple[Complex | None, Complex | None]:
        """Stack the blocks and the feedback, note their power, and zero what is refused or lost."""
        medium, role, downlink = self.medium, phase.sender, phase.kind == DOWNLINK
        X = feedback = None
        with np.errstate(over="ignore", invalid="ignore"):
            shown: Real = np.zeros((len(self.drops), len(sent)))
            if downlink or phase.score:
                feedback = medium.stack(role, self._setup.ues if downlink else 1, [r.feedback for r in sent])
                shown = medium.energies(role, feedback)
            checked = shown
            if phase.kind != FEEDBACK:
                X = medium.stack(role, phase.symbols, [r.X for r in sent])
                power = medium.energies(role, X) / phase.symbols
                checked = np.maximum(power, shown)
                # A BS is scored on its W, so that must keep the limit as well as its block.
                closed.power = checked if downlink else power
                closed.air_bytes = sum(r.X.nbytes for r in sent if r.X is not None)
        for n in unsound(checked):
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
        return X, feedback

    def _radiate(self, phase: Open, X: Complex) -> float:
        Y = self.medium.carry(phase.kind, X, self.noise(phase))
        role, beta = UE if phase.sender == BS else BS, phase.beta.get(phase.slot.phase)
        return max(
            self.inboxes.hand_block(node, phase.slot, Y[:, rows], beta)
            for node, rows in zip(self.names[role], self.medium.rows[role], strict=True)
        )
