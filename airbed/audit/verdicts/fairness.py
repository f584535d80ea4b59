"""The verdict `fair`: the run kept the rules for comparing schemes at an equal bill."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from airbed.audit.findings import COULD_NOT_CHECK, Violation
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.replays.variations import OneDrop
from airbed.audit.verdicts.blindness import Silences
from airbed.audit.verdicts.verdict import NO, YES, Ruling
from airbed.config.request import FAIR_GRID_DB
from airlink.names import BS, UE
from airlink.settings import POWER_MARGIN
from airlink.wire.messages import WITH_TEST_SYMBOLS, Slot

_OFF_GRID = 1e-9  # in steps


@dataclass
class _Excess:
    """How often one role was over its limit, and the worst case."""

    count: int = 0
    factor: float = 0.0
    node: str = ""
    slot: Slot | None = None


class FairnessCheck:
    """It reads powers from the air's reports. `passed` shows that those follow from the transmissions."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._excess = {UE: _Excess(), BS: _Excess()}
        self._exact_beta = False

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        closed = reader.closed_by(frame)
        if closed is None or closed.report is None:
            return
        request = closed.request
        if self._evidence.summary.beta is None:
            step_db = self._evidence.scenario.training.beta_step_db
            for beta in request.beta.values():
                steps = 10 * np.log10(beta) / max(step_db, FAIR_GRID_DB)
                self._exact_beta |= step_db < FAIR_GRID_DB or not np.all(
                    abs(steps - steps.round()) < _OFF_GRID
                )
        for power in (closed.report.power, closed.report.uplink_power):
            if power is None:
                continue
            counted = ~reader.settled | (
                request.slot.phase in WITH_TEST_SYMBOLS
            )  # a settled drop trains no more
            limit = reader.setup.bs_power if request.sender == BS else reader.setup.ue_power
            factor = power * counted[:, None] / limit
            excess = self._excess[request.sender]
            excess.count += int(np.sum(factor > 1 + POWER_MARGIN))
            if factor.max() > excess.factor:
                excess.factor = float(factor.max())
                excess.slot = request.slot
                excess.node = f"{request.sender}-{factor.max(axis=0).argmax()}"

    def ruling(self, passed: Ruling, replay: ReplayCheck | None, silences: Silences) -> Ruling:
        """`replay` is None unless the nodes' plain replays have matched."""
        broken = [*self._broken_rules(), *silences.first.values()]
        if passed.outcome == NO:
            broken.insert(0, "The run has not passed the audit.")
        unknown = (
            ["It needs `passed`, which could not be checked."] if passed.outcome == COULD_NOT_CHECK else []
        )
        # Replaying every drop in every node is slow. It is due before a user's scheme is called fair.
        every = not (broken or self._evidence.trusted)
        failures = replay.separate_drops(every) if replay else []
        if replay and (mixed := [failure for failure in failures if failure.conclusive]):
            trial = mixed[0].trial
            assert isinstance(trial.variation, OneDrop)
            text = f"with drop {trial.variation.drop} alone, {mixed[0].text}"
            where = Violation.at(text, trial.node, mixed[0].slot)
            broken += [f"The scheme mixes drops: {where}.", replay.cause_of_mixing(trial)]
        unknown += [
            f"With one drop alone in {failure.trial.node}, {failure.text}." for failure in failures[:1]
        ]
        if broken:
            return Ruling(NO, tuple(broken))
        return Ruling(COULD_NOT_CHECK if unknown else YES, tuple(unknown))

    def _broken_rules(self) -> Iterator[str]:
        evidence = self._evidence
        summary = self._evidence.summary
        for role, excess in self._excess.items():
            if excess.count:
                times = "once" if excess.count == 1 else f"{excess.count:,} times"
                yield (
                    f"{role.upper()}s were over their power limit {times}, at worst by "
                    f"{10 * np.log10(excess.factor):.3g} dB ({excess.node}, {excess.slot}). Use --fair, or "
                    'training.power_limit = "enforce".'
                )
        if any(config.setup.perfect_csi for config in evidence.configs.values()):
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
        if any(config.storage and config.storage.steered for config in evidence.configs.values()):
            yield (
                "It ran under --live, so someone who saw its rates could choose its faults and its end. "
                "Run it again with --fair."
            )
        if summary.drops_finished != summary.drops:
            yield (
                f"Only {summary.drops_finished} of {summary.drops} drops have finished, and a scheme "
                "could stop at those that go badly. Complete the run with `airbed run --resume`."
            )
