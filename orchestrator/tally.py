"""The results of one batch, added up from the air's reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Flags, Real, ratio
from airlink.events import IncidentCount
from airlink.incidents import IncidentKind
from airlink.names import BS, UE
from airlink.retired import Retired
from airlink.score_files import ScoreNotes
from airlink.scores import RATES, REPORTED_SCORES, UPLINK_RATES, ByIteration, Score
from airlink.wire.control import PhaseReport, RecordingDigest, Scored
from airlink.wire.messages import DATA, DATA_REPORT, UPLINK_DATA
from airlink.wire.times import BatchTimes
from nodes.scheme import Phase
from orchestrator.plan import Plan
from orchestrator.schedule import REPORT

_OF_DROPS = (IncidentKind.MISS, IncidentKind.REFUSAL)
_COUNTED_TOGETHER = 32  # phases. Between two reports the nodes empty the caches, and NumPy is then slow.


@dataclass
class BatchResult:
    """A finished batch. Each array has a leading axis of drops."""

    first: int
    arrays: dict[str, NDArray[Any]]
    iteration_ms: list[float] = field(default_factory=list)
    incidents: list[IncidentCount] = field(default_factory=list)
    seal: RecordingDigest = field(default_factory=RecordingDigest)
    wall: tuple[str, ...] = ()  # what stood around its nodes
    times: BatchTimes = field(default_factory=BatchTimes)
    scores: ScoreNotes = field(default_factory=ScoreNotes)
    printed: dict[str, str] = field(default_factory=dict)  # by each file of a score; it is not stored
    degraded_drops: set[int] = field(default_factory=set)  # in which a node missed a phase; it is not stored

    @property
    def drops(self) -> range:
        return range(self.first, self.first + len(self.arrays[RATES.name]))

    @property
    def degraded(self) -> bool:
        """Whether any node has missed a phase."""
        return any(one.what == IncidentKind.MISS for one in self.incidents)


class Tally:
    def __init__(self, plan: Plan, drops: range) -> None:
        setup = plan.setup
        D = len(drops)
        self._radio = plan.schedule.radio
        self._rows = plan.schedule.iterations + 1
        self._limits = {BS: setup.bs_power, UE: setup.ue_power}
        shapes = {BS: (D, setup.bs), UE: (D, setup.ues)}
        self._sums = {role: np.zeros(shape) for role, shape in shapes.items()}
        self._counts = {role: np.zeros(shape) for role, shape in shapes.items()}
        self._incidents: dict[tuple[str, ...], IncidentCount] = {}
        self._margin = plan.power_margin
        self._trains_on = plan.trains_on
        self._drops_in_a_plan = 1 if Retired.MISSES_BY_BATCH in setup.retired else D
        self._iteration_s = plan.air_settings.iteration_s
        self._waits_s = np.zeros((D, self._rows))
        self._uncounted: list[tuple[Phase, PhaseReport, Flags]] = []  # each with the drops that trained in it
        self.training = np.ones(D, np.bool_)
        self.report: PhaseReport | None = None  # of the last phase in which the UEs reported
        counts = ("transmissions", "over_limit")
        self.part = BatchResult(
            drops.start,
            {
                RATES.name: np.zeros((D, self._rows, setup.ues)),
                **{name: np.zeros(D, np.int64) for name in ("last_iteration", "air_bytes", "backhaul_bytes")},
                **{name: np.zeros((D, len(self._radio)), np.int64) for name in counts},
                **{f"{role}_power_peak_w": np.zeros(shape) for role, shape in shapes.items()},
            },
        )
        if Retired.UNMEASURED_EXCESS not in setup.retired:
            self.part.arrays |= {f"{role}_scaled_down_db": np.zeros(D) for role in shapes}

    def add(self, phase: Phase, closed: PhaseReport, ms: float) -> None:
        self._note_incidents(closed)
        if phase.name == DATA_REPORT:
            self._add_data(closed, RATES, "data")
        elif phase.name == UPLINK_DATA:
            self._add_data(closed, UPLINK_RATES, "uplink_data")
        elif phase.name != DATA:
            self._add_training(phase, closed)
            times = self.part.iteration_ms
            times.append(ms + (times.pop() if closed.slot.iteration < len(times) else 0))
        elif closed.scaled is not None:
            self.part.arrays["data_scaled_down"] = closed.scaled.sum(axis=1)

    def add_planning(self, closed: PhaseReport) -> None:
        """Each drop has the bytes and the misses of its whole set-up."""
        self._note_incidents(closed, self._drops_in_a_plan)
        sent = self.part.arrays.setdefault("planning_bytes", np.zeros(len(self.training), np.int64))
        sent += closed.backhaul_bytes

    def add_scores(self, scored: Scored) -> None:
        part = self.part
        for file, result in scored.results.items():
            part.arrays |= result.arrays
            part.scores.units |= result.units
            if result.failure:
                part.scores.failures[file] = result.failure
            if result.printed:
                part.printed[file] = result.printed

    def _add_training(self, phase: Phase, closed: PhaseReport) -> None:
        """Count it for the drops that have not settled."""
        arrays = self.part.arrays
        training = self.training
        iteration = closed.slot.iteration
        if phase is REPORT:
            self.report = closed
        if closed.wait_s is not None:
            self._waits_s[:, iteration] += closed.wait_s
        self._uncounted.append((phase, closed, training))
        if len(self._uncounted) == _COUNTED_TOGETHER:
            self._count()
        if closed.uplink_power is not None:
            self._add_uplink_power(closed.uplink_power, closed.uplink_scaled)
        if closed.settled is not None:
            for score in REPORTED_SCORES:
                if (values := closed.score(score)) is not None:
                    self._keep(score, values, iteration)
            arrays["last_iteration"][training] = iteration
            self.training = ~closed.settled

    def _count(self) -> None:
        """The bytes and the powers of the phases since the last time."""
        arrays = self.part.arrays
        for phase, closed, training in self._uncounted:
            by_drop = closed.air_bytes_by_drop
            each = closed.air_bytes // len(training) if by_drop is None else by_drop.astype(np.int64)
            arrays["air_bytes"] += training * each
            arrays["backhaul_bytes"] += training * (closed.backhaul_bytes // len(training))
            if closed.power is not None:
                power = closed.power * training[:, None]
                role = phase.sender
                column = self._radio.index(phase)
                sent = power > 0
                arrays["transmissions"][:, column] += sent.sum(axis=1)
                over = power > self._limits[role] * (1 + self._margin)
                if closed.scaled is not None:  # these were over the limit as they were handed in
                    over |= closed.scaled & training[:, None]
                arrays["over_limit"][:, column] += over.sum(axis=1)
                np.maximum(arrays[f"{role}_power_peak_w"], power, out=arrays[f"{role}_power_peak_w"])
                self._sums[role] += power
                self._counts[role] += sent
            if closed.scaled_db is not None:
                most = arrays[f"{phase.sender}_scaled_down_db"]
                np.maximum(most, closed.scaled_db * training, out=most)
        self._uncounted.clear()

    def _add_uplink_power(self, power: Real, scaled: Flags | None) -> None:
        """An x is scored and not sent, so it counts towards the peak, and towards no mean."""
        arrays = self.part.arrays
        training = self.training
        over = power > self._limits[UE] * (1 + self._margin) if scaled is None else scaled
        arrays.setdefault("uplink_over_limit", np.zeros_like(over))[training] |= over[training]
        arrays.setdefault("uplink_power_w", np.zeros_like(power))[training] = power[training]
        peak = arrays[f"{UE}_power_peak_w"]
        np.maximum(peak, power * training[:, None], out=peak)

    def _keep(self, score: Score, values: Real, iteration: int) -> None:
        arrays = self.part.arrays
        by_iteration = isinstance(score.gathering, ByIteration)
        if score.kept_as not in arrays:
            shape = (len(values), self._rows, *values.shape[1:]) if by_iteration else values.shape
            arrays[score.kept_as] = np.zeros(shape)
        kept = arrays[score.kept_as][:, iteration] if by_iteration else arrays[score.kept_as]
        kept[self.training] = values[self.training]

    def _add_data(self, closed: PhaseReport, score: Score, prefix: str) -> None:
        rates = closed.score(score)
        assert rates is not None
        zeros = np.zeros_like(rates)
        self.part.arrays[f"{prefix}_sinr_computed"] = np.expm1(rates * np.log(2))
        self.part.arrays[f"{prefix}_sinr_measured"] = closed.scalars.get("sinr", zeros)
        self.part.arrays[f"{prefix}_ser"] = np.where(
            closed.heard_in_drops, closed.scalars.get("ser", zeros), 1.0
        )

    def _note_incidents(self, closed: PhaseReport, times: int = 1) -> None:
        for incident in closed.incidents:
            if incident.what is IncidentKind.MISS:
                self.part.degraded_drops.update(incident.drops or self.part.drops)
            key = (incident.what, incident.node, incident.why, closed.slot.phase)
            known = self._incidents.setdefault(key, IncidentCount(*key, count=0, iterations=[]))
            known.count += incident.count * (times if incident.what in _OF_DROPS else 1)
            known.iterations.append(closed.slot.iteration)

    def _elapsed_s(self, iterations: int) -> Real:
        """[drop, iteration]: the network time of the iterations before each, until a drop settles."""
        last = np.where(self.training, iterations, self.part.arrays["last_iteration"])
        elapsed_s: Real = np.minimum(np.arange(iterations + 1), last[:, None]) * self._iteration_s
        elapsed_s[:, 1:] += self._waits_s[:, :iterations].cumsum(axis=1)
        return elapsed_s

    def finish(self, seal: RecordingDigest, iterations: int) -> BatchResult:
        """A steered run may have had fewer `iterations` than its plan began with."""
        self._count()
        part = self.part
        for score in REPORTED_SCORES:
            if isinstance(score.gathering, ByIteration) and score.name in part.arrays:
                part.arrays[score.name] = part.arrays[score.name][:, : iterations + 1]
                for rows, last in zip(part.arrays[score.name], part.arrays["last_iteration"], strict=True):
                    rows[last + 1 :] = rows[last]
        if self._iteration_s:
            part.arrays["elapsed_s"] = self._elapsed_s(iterations)
        if not self._trains_on:
            part.arrays["last_iteration"][:] = 0
        for role, total in self._sums.items():
            part.arrays[f"{role}_power_mean_w"] = ratio(total, self._counts[role])
        part.incidents = list(self._incidents.values())
        part.seal = seal
        return part
