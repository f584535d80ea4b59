"""Walks a batch through the schedule and the fault plan. All its I/O is the launcher's."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np

from airlink.arrays import Real
from airlink.errors import RunFailed
from airlink.events import FaultBegan, Joining, NodeIncident, Observer, PhaseClosed, Recovered
from airlink.incidents import IncidentKind
from airlink.names import CPU, listing, role_of
from airlink.retired import Retired
from airlink.scores import RATES, UPLINK_RATES
from airlink.settings import Storage
from airlink.states import OUTAGES, FaultKind
from airlink.wire.control import (
    MOST_AHEAD,
    Absent,
    Admit,
    Amend,
    Begin,
    Carriers,
    Configure,
    Done,
    End,
    Inspect,
    Open,
    PhaseReport,
    RecordingDigest,
    RunScores,
    Scored,
    Suspend,
)
from airlink.wire.messages import AFTER_TRAINING, DOWNLINK, FEEDBACK, UPLINK, Slot
from airlink.wire.times import Stalled
from nodes.scheme import DL, Phase
from orchestrator.faults.effects import is_loss
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Freeze, Plan
from orchestrator.schedule import data_steps
from orchestrator.tally import BatchResult, Tally

_SLICE_S = 0.5
_REDIAL_S = 5.0


class Steering(Protocol):
    """Whoever watches a run of one batch, and may hold it up or change its plan."""

    def before(self, iteration: int, inspect: Callable[[], Carriers]) -> tuple[Plan, Amend] | None:
        """Returns when the iteration may begin, with the plan if that has changed.

        `inspect` waits for all that has been asked for. Calling it every second keeps the air waiting.
        """

    def see(self, closed: PhaseReport) -> None:
        """It is shown each report of training."""

    def stalled(self, stalled: Stalled) -> None:
        """It is told again and again whom a slow phase waits for, until that phase's report comes."""


class Conductor:
    def __init__(
        self,
        plan: Plan,
        launcher: Launcher,
        observe: Observer,
        steering: Steering | None = None,
        failed_scores: Iterable[str] = (),
    ) -> None:
        self._failed_scores = set(failed_scores)  # a run cannot have these any more, and one may hang
        self._plan = plan
        self._launcher = launcher
        self._observe = observe
        self._steering = steering
        self._outages: dict[str, FaultKind] = {}  # the part of the fault plan that is in force
        self._opened: deque[Phase] = deque()  # asked for, and not yet reported
        self._timed_to = 0.0  # the time up to here is counted in an iteration, or went on a fault
        self._planned: tuple[int, list[PhaseReport]] = -1, []  # a set-up's first drop, its reports

    def start(self, storage: Storage | None, settings: dict[str, str] | None = None) -> None:
        """Configure the air, and wait until every node has joined."""
        plan = self._plan
        launcher = self._launcher
        if self._steering:
            launcher.stalled = self._steering.stalled
        launcher.ask(
            Configure(
                plan.setup, plan.air_settings, storage, settings or {}, launcher.hosts(), plan.air_bytes
            ),
            Done,
        )
        if absent := self._admit(tuple(plan.setup.nodes), plan.join_timeout_s, at_start=True):
            raise RunFailed(
                launcher.failure_of(absent)
                or f"{listing(absent)} did not join within {plan.join_timeout_s:g} s (run.join_timeout_s)."
            )
        launcher.all_joined()

    def run(self, drops: range) -> BatchResult:
        plan = self._plan
        launcher = self._launcher
        tally = Tally(plan, drops)
        tally.part.wall = launcher.wall
        for name, picked in launcher.ask(Begin(drops.start, len(drops)), Done).picked.items():
            tally.part.arrays[name] = picked.astype(np.int64)
        self._timed_to = time.perf_counter()
        for iteration in range(1 if plan.one_shot else plan.schedule.iterations + 1):
            plan = self._steer(iteration, tally)
            if plan.faults.starting(iteration) or plan.faults.down(iteration) != self._outages:
                self._collect(tally)
                self._inject(drops.start, iteration)
                self._timed_to = time.perf_counter()
            if iteration == 0 and plan.schedule.planning:
                self._plan_setup(drops, tally)
            self._iterate(drops, iteration, tally)
            if not tally.training.any() or iteration == plan.schedule.iterations:
                break
        for phase, score, _ in data_steps(plan.setup.uplink) if plan.setup.data_symbols else ():
            symbols = 0 if phase.kind == FEEDBACK else plan.setup.data_symbols
            self._open(
                tally, Slot(drops.start, plan.schedule.iterations, phase.name), phase, symbols, score, {}
            )
        self._collect(tally)
        tally.part.times = launcher.times()
        if plan.air_settings.score_files:
            self._score(drops, tally)
        return tally.finish(launcher.ask(End(), RecordingDigest), plan.schedule.iterations)

    def end(self) -> None:
        """Let the nodes that are cut off back in, if only the air can tell them that the run is over."""
        if not self._launcher.can_kill:
            self._admit(self._cut_off(), _REDIAL_S)

    def _score(self, drops: range, tally: Tally) -> None:
        """What the nodes meet here must not depend on whether a score has failed."""
        plan = self._plan
        # A node that is cut off hears nothing, and would give up on the air while a slow score runs.
        self._recover(FaultKind.PARTITION, self._cut_off(), drops.start, plan.schedule.iterations)
        files = plan.air_settings.score_files
        if names := tuple(file.name for file in files if file.name not in self._failed_scores):
            request = RunScores(names, plan.join_timeout_s, plan.air_settings.timeout_s)
            tally.add_scores(self._launcher.ask(request, Scored))
            self._failed_scores.update(tally.part.scores.failures)

    def _cut_off(self) -> tuple[str, ...]:
        return tuple(node for node, how in self._outages.items() if how is FaultKind.PARTITION)

    def _steer(self, iteration: int, tally: Tally) -> Plan:
        """The plan for this iteration. The time for which the run is held counts for none."""
        idle = False

        def inspect() -> Carriers:
            nonlocal idle
            idle = True
            self._collect(tally)
            return self._launcher.ask(Inspect(), Carriers)

        if self._steering and (change := self._steering.before(iteration, inspect)):
            self._collect(tally)
            self._plan, amendment = change
            self._launcher.ask(amendment, Done)
        if idle:
            self._timed_to = time.perf_counter()
        return self._plan

    def _plan_setup(self, drops: range, tally: Tally) -> None:
        """Plan the batch's set-up, unless an earlier batch has. Its bill and its misses are each batch's."""
        realisations = self._plan.air_settings.realisations
        first = drops.start - drops.start % realisations
        if drops.stop > first + realisations:
            raise RunFailed("A scheme that plans needs each batch to lie within one set-up.")
        if self._planned[0] != first:
            self._planned = first, []
            for phase in self._plan.schedule.planning:
                request = Open(Slot(first, 0, phase.name), phase.kind, phase.sender, chain=phase.chain)
                closed = self._launcher.ask(request, PhaseReport)
                self._tell(phase, closed, 1)
                self._planned[1].append(closed)
            self._timed_to = time.perf_counter()
        for closed in self._planned[1]:
            tally.add_planning(closed)

    def _iterate(self, drops: range, iteration: int, tally: Tally) -> None:
        """Ask for each phase ahead of time, unless it depends on the outcome of an earlier one."""
        setup = self._plan.setup
        schedule = self._plan.schedule
        beta: dict[str, Real] = {}
        for phase, score, scaled in schedule.steps(iteration):
            if scaled and not beta:
                beta = self._beta(len(drops), tally)
            symbols = setup.pilot_length if phase.kind in (DOWNLINK, UPLINK) else 0
            slot = Slot(drops.start, iteration, phase.name)
            self._open(tally, slot, phase, symbols, score, beta if scaled else {})
            if score and self._plan.air_settings.tolerance is not None:
                self._collect(tally)
                if not tally.training.any():
                    return

    def _beta(self, drops: int, tally: Tally) -> dict[str, Real]:
        schedule = self._plan.schedule
        power = self._plan.setup.ue_power
        if schedule.scaling.fixed is None:
            self._collect(tally)
        scalars, heard = (tally.report.scalars, tally.report.heard_in_drops) if tally.report else ({}, None)
        return {
            name: schedule.scaling.beta(power, drops, scalars.get(name), heard) for name in schedule.uplinks
        }

    def _open(
        self, tally: Tally, slot: Slot, phase: Phase, symbols: int, score: bool, beta: dict[str, Real]
    ) -> None:
        self._collect(tally, leaving=MOST_AHEAD - 1)
        off = () if Retired.FREE_DELAYS in self._plan.setup.retired else tuple(sorted(self._outages))
        self._launcher.submit(Open(slot, phase.kind, phase.sender, symbols, score, beta, phase.chain, off))
        self._opened.append(phase)

    def _collect(self, tally: Tally, leaving: int = 0) -> None:
        """Take the reports of the phases that were asked for, in their order."""
        while len(self._opened) > leaving:
            phase = self._opened.popleft()
            closed = self._launcher.collect(PhaseReport)
            self._tell(phase, closed, len(tally.training))
            if self._steering and phase.name not in AFTER_TRAINING:
                self._steering.see(closed)
            began = self._timed_to
            self._timed_to = time.perf_counter()
            tally.add(phase, closed, (self._timed_to - began) * 1000)

    def _tell(self, phase: Phase, closed: PhaseReport, drops: int) -> None:
        slot = closed.slot
        sizes = closed.air_bytes, closed.backhaul_bytes
        ms = round(closed.ms, 3)
        event = PhaseClosed(slot.drop, slot.iteration, phase.name, drops, ms, closed.slowest, *sizes)
        for score in (RATES, UPLINK_RATES):
            if (rates := closed.score(score)) is not None:
                setattr(event, score.total, float(rates.sum()) / drops)
        self._observe(event)
        for one in closed.incidents:
            cause = self._launcher.failure_of((one.node,)) if one.what is IncidentKind.LOST else None
            count = 1 if one.drops else one.count
            for drop in one.drops or (slot.drop,):
                self._observe(
                    NodeIncident(one.what, drop, slot.iteration, phase.name, one.node, one.why, count, cause)
                )
        if closed.incidents:
            self._check_survivors(phase, closed)

    def _check_survivors(self, phase: Phase, closed: PhaseReport) -> None:
        """A run that has lost all its BSs or all its UEs has failed, unless the faults planned that."""
        plan = self._plan
        role = phase.sender
        lost = {one.node for one in closed.incidents if is_loss(one.what, one.why)}
        lost -= {one.node for one in closed.incidents if one.what is IncidentKind.JOINED}
        lost = {node for node in lost if node not in plan.faults.longest_freeze_ms}
        if role == CPU or not lost:
            return
        last = plan.faults.down(plan.schedule.iterations)
        dead = {node for node, how in self._outages.items() if how is last.get(node) is FaultKind.KILL}
        left = tuple(node for node in plan.setup.nodes if role_of(node) == role and node not in dead)
        if left and lost.issuperset(left):
            cause = self._launcher.failure_of(left) or f"{listing(left)} stopped answering (run.timeout_s)."
            raise RunFailed(
                f"Every {role.upper()} is lost in {closed.slot}, and no fault planned that. {cause}"
            )

    def _inject(self, drop: int, iteration: int) -> None:
        """Bring every node into the state that the plan has for this iteration."""
        plan = self._plan
        launcher = self._launcher
        wanted = plan.faults.down(iteration)
        ending = self._outages.items() - wanted.items()
        beginning = wanted.items() - self._outages.items()
        for how in OUTAGES:
            self._recover(
                how, tuple(node for node in self._outages if (node, how) in ending), drop, iteration
            )
        for how in OUTAGES:
            if gone := tuple(node for node in wanted if (node, how) in beginning):
                emulated = how is FaultKind.KILL and not launcher.can_kill
                launcher.ask(Suspend(gone, FaultKind.RESET if emulated else how), Done)
                launcher.apply(how, gone)
        self._outages = wanted
        for spec, fault in plan.faults.starting(iteration).items():
            self._observe(FaultBegan(drop, iteration, spec, fault.nodes))
            if isinstance(fault, Freeze):
                launcher.freeze(tuple(node for node in fault.nodes if node not in wanted), fault.ms / 1000)

    def _recover(self, how: FaultKind, nodes: tuple[str, ...], drop: int, iteration: int) -> None:
        if not nodes:
            return
        plan = self._plan
        self._launcher.undo(how, nodes)
        back = set(nodes)
        self._outages = {node: one for node, one in self._outages.items() if node not in back}
        wait_s = plan.join_timeout_s if how is FaultKind.KILL else plan.air_settings.timeout_s
        absent = self._admit(nodes, wait_s)
        self._observe(Recovered(drop, iteration, how, nodes))
        for node in absent:
            if cause := self._launcher.failure_of((node,)):
                why = "it has not come back"
                self._observe(NodeIncident(IncidentKind.LOST, drop, iteration, DL.name, node, why, 1, cause))

    def _admit(self, nodes: tuple[str, ...], wait_s: float, at_start: bool = False) -> tuple[str, ...]:
        """Those still absent after `wait_s`, or once all have exited. At the start, one is enough."""
        failure_of = self._launcher.failure_of
        while nodes:
            nodes = self._launcher.ask(Admit(nodes, min(wait_s, _SLICE_S)), Absent).nodes
            wait_s -= _SLICE_S
            if not nodes or wait_s <= 0:
                break
            if failure_of(nodes) if at_start else all(failure_of((node,)) for node in nodes):
                break
            if at_start:
                total = len(self._plan.setup.nodes)
                self._observe(Joining(total - len(nodes), total))
        return nodes
