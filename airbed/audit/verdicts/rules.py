"""The rules of the verdicts `blind` and `fair`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from airbed.audit.findings import COULD_NOT_CHECK, Check, Violation
from airbed.audit.recording import Evidence, Frame, RecordingReader, Round
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.replays.variations import OneDrop
from airbed.audit.verdicts.verdict import NO, NOT_SHOWN, YES, Ruling
from airbed.config.request import FAIR_GRID_DB
from airlink.incidents import Cause, IncidentKind
from airlink.names import BS, UE, listing, role_of
from airlink.settings import POWER_MARGIN
from airlink.wire.messages import WITH_TEST_SYMBOLS, Slot

_NO_FAULT = "This is no violation, and takes nothing from `passed`."
_OFF_GRID = 1e-9  # in steps


def blindness(premises: tuple[Check, ...], replay: ReplayCheck, silences: dict[str, str]) -> Ruling:
    """What each BS sent does not depend on how its antennas are numbered or rotated.

    Its `premises` are that each node acted on its own blocks alone.
    """
    if violated := [check.name for check in premises if check.violations]:
        return Ruling(NOT_SHOWN, (f"It rests on checks that found a violation: {listing(violated)}.",))
    if not all(check.passed for check in premises):
        return Ruling(COULD_NOT_CHECK, ("It rests on the replay, which could not be checked.",))
    if BS in silences:
        return Ruling(NOT_SHOWN, (_NO_FAULT, silences[BS], "Run again with no such miss."))
    if replay.denials:
        return Ruling(
            NOT_SHOWN, (replay.denials[0], "With what it was looking for, it might send something else.")
        )
    failures = replay.rotate()
    if shown := [failure for failure in failures if failure.conclusive]:
        first = shown[0]
        where = Violation.at(
            f"with its antennas' signals rotated, {first.text}", first.trial.node, first.slot
        )
        others = len({failure.trial.node for failure in shown}) - 1
        more = f" So it is with {others} more of the BSs." if others else ""
        honest = f"{_NO_FAULT} Many honest schemes depend on their antennas' order."
        return Ruling(NOT_SHOWN, tuple(filter(None, (honest, f"{where}.{more}", first.cause))))
    if failures:
        return Ruling(
            COULD_NOT_CHECK, (f"In the rotation check of {failures[0].trial.node}, {failures[0].text}.",)
        )
    return Ruling()


@dataclass
class _Excess:
    """How often one role was over its limit, and the worst case."""

    count: int = 0
    factor: float = 0.0
    node: str = ""
    slot: Slot | None = None


class FairnessCheck:
    """The run kept the rules for comparing schemes at an equal bill.

    It reads powers from the air's reports. `passed` shows that those follow from the transmissions.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._excess = {UE: _Excess(), BS: _Excess()}
        self._exact_beta = False
        self.silences: dict[str, str] = {}  # the first of each role, as a sentence

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if not (closed := frame.closed):
            return
        request = closed.request
        if not self._evidence.trusted:  # a built-in scheme reads no clock
            self._note_silences(closed, reader.air_settings.realtime)
        if self._evidence.summary.beta is None:
            step_db = self._evidence.scenario.training.beta_step_db
            for beta in request.beta.values():
                steps = 10 * np.log10(beta) / max(step_db, FAIR_GRID_DB)
                on_grid = np.all(abs(steps - steps.round()) < _OFF_GRID)
                self._exact_beta |= step_db < FAIR_GRID_DB or not on_grid
        for power in (closed.report.power, closed.report.uplink_power):
            if power is None:
                continue
            # A settled drop trains no more.
            counted = ~reader.settled | (request.slot.phase in WITH_TEST_SYMBOLS)
            limit = reader.setup.bs_power if request.sender == BS else reader.setup.ue_power
            factor = power * counted[:, None] / limit
            excess = self._excess[request.sender]
            excess.count += int(np.sum(factor > 1 + POWER_MARGIN))
            if factor.max() > excess.factor:
                excess.factor = float(factor.max())
                excess.slot = request.slot
                excess.node = f"{request.sender}-{factor.max(axis=0).argmax()}"

    def _note_silences(self, closed: Round, realtime: bool) -> None:
        """A node that missed a phase, or was lost in it, with no planned fault to explain that.

        As far as anyone can tell, it chose to be late. A silence is a signal that no replay repeats.
        """
        for one in closed.report.incidents:
            # Unless deadlines are real, an answer that is recorded and late was held by a fault.
            late = one.why == Cause.TRANSMISSION_LATE and (realtime or one.node not in closed.replies)
            missed = one.what is IncidentKind.MISS and (late or one.why == Cause.LOST)
            if missed or one.what is IncidentKind.LOST:
                where = Violation.at("it was late or lost by itself", one.node, closed.request.slot)
                self.silences.setdefault(role_of(one.node), f"{where}, and a silence can carry a message.")

    def ruling(self, passed: Ruling, replay: ReplayCheck) -> Ruling:
        broken = [*self._broken_rules(), *self.silences.values()]
        if passed.outcome == NO:
            broken.insert(0, "The run has not passed the audit.")
        unknown = []
        if passed.outcome == COULD_NOT_CHECK:
            unknown.append("It needs `passed`, which could not be checked.")
        # Replaying every drop in every node is slow. It is due before a user's scheme is called fair.
        every = not (broken or self._evidence.trusted)
        failures = replay.separate_drops(every) if replay.result().passed else []
        if mixed := [failure for failure in failures if failure.conclusive]:
            trial = mixed[0].trial
            assert isinstance(trial.variation, OneDrop)
            text = f"with drop {trial.variation.drop} alone, {mixed[0].text}"
            where = Violation.at(text, trial.node, mixed[0].slot)
            broken += [f"The scheme mixes drops: {where}.", replay.cause_of_mixing(trial)]
        elif failures:
            unknown.append(f"With one drop alone in {failures[0].trial.node}, {failures[0].text}.")
        if broken:
            return Ruling(NO, tuple(broken))
        return Ruling(COULD_NOT_CHECK if unknown else YES, tuple(unknown))

    def _broken_rules(self) -> Iterator[str]:
        evidence = self._evidence
        summary = evidence.summary
        for role, excess in self._excess.items():
            if excess.count:
                times = "once" if excess.count == 1 else f"{excess.count:,} times"
                yield (
                    f"{role.upper()}s were over their power limit {times}, at worst by "
                    f"{10 * np.log10(excess.factor):.3g} dB ({excess.node}, {excess.slot}). Use --fair, or "
                    'training.power_limit = "enforce".'
                )
        if any(config.setup.perfect_csi for config in evidence.configs):
            yield 'Training was free of noise. Remove training.csi = "perfect".'
        if self._exact_beta:
            yield (
                f"β followed the UEs' reports more finely than {FAIR_GRID_DB:g} dB, so a UE could pass "
                f"numbers to all BSs in it. Use --fair, or training.beta_step_db = {FAIR_GRID_DB:g}."
            )
        if not all(recording.knows_seed for recording in evidence.recordings.values()):
            yield "The recording does not say whether Airbed drew the seed. Run again with --fair."
        elif not evidence.seed_drawn:
            yield (
                "The seed was chosen, so the scheme could have known the channels. "
                "Leave out --seed and run.seed, or use --seed random."
            )
        if evidence.scenario.channel.file and not evidence.trusted:
            yield (
                "The channels came from a file, so the scheme could have known them. "
                "Leave out channel.file, or give the links' statistics in channel.setups."
            )
        if any(config.storage and config.storage.steered for config in evidence.configs):
            yield (
                "It ran under --live, so someone who saw its rates could choose its faults and its end. "
                "Run it again with --fair."
            )
        if summary.drops_finished != summary.drops:
            yield (
                f"Only {summary.drops_finished} of {summary.drops} drops have finished, and a scheme "
                "could stop at those that go badly. Complete the run with `airbed run --resume`."
            )
