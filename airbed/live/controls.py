"""The run's side of the live view: its picture, its pace, its pauses, its faults by hand and its end.

The conductor calls `before` and `see`. The thread that talks to the page's server calls `obey` and `update`.
"""

import math
import threading
import time
from collections.abc import Callable

from airbed.config.job import Job, amended
from airbed.config.scenario import Scoring
from airbed.config.sizing import check_room
from airbed.live import link
from airbed.live.link import Answer, Link, NewFault, NodeCondition, NodeView, Point, Status
from airbed.live.waits import RecentWaits
from airbed.results.folder import RunFolder
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.events import Observer, Warned
from airlink.incidents import Cause, IncidentKind
from airlink.names import BS, UE
from airlink.scores import BY_NAME, RATES, UPLINK_RATES
from airlink.states import NodeState
from airlink.wire.control import Amend, Carriers, PhaseReport
from airlink.wire.times import Stalled
from orchestrator.faults import edits
from orchestrator.plan import Plan

_INSPECT_EVERY_S = 0.25
_SLICE_S = 0.05  # a signal's handler cannot wake a wait
_CONDITIONS: dict[NodeCondition, tuple[Cause, ...]] = {
    "late": (Cause.TRANSMISSION_LATE, Cause.RECEPTION_LATE, Cause.RECEPTION_STALE, Cause.PAUSED),
    "cut off": (
        Cause.TRANSMISSION_DROPPED,
        Cause.RECEPTION_DROPPED,
        Cause.TRANSMISSION_REFUSED,
        Cause.CUT_OFF,
    ),
    "dead": (Cause.KILLED, Cause.LOST),
}
_CONDITION_OF: dict[str, NodeCondition] = {why: one for one, causes in _CONDITIONS.items() for why in causes}
_LEAST_SHARE = 0.005


class Picture:
    """What the page shows, from the air's reports: the last iteration, and a point for each one unsent."""

    def __init__(self, scoring: Scoring) -> None:
        self._scoring = scoring
        self.iteration: int | None = None  # the last that was scored
        self.latest: Point = ()
        self.carriers = Carriers()
        self.stalled: link.Stall | None = None
        self.waits = RecentWaits()
        self.unsent: list[Point] = []
        self._rates: Real | None = None
        self._uplink_rates: Real | None = None
        self._had_downlink = self._had_uplink = False  # a rate above zero, in any iteration
        self._misses: dict[int, dict[str, str]] = {}  # their causes by node, in this iteration and the next

    def see(self, closed: PhaseReport) -> None:
        self.stalled = None
        self.waits.see(closed)
        for one in closed.incidents:
            if one.what is IncidentKind.MISS:
                self._misses.setdefault(closed.slot.iteration, {})[one.node] = one.why
        if (rates := closed.score(RATES)) is None:
            return
        self.iteration = closed.slot.iteration
        self._misses.pop(self.iteration - 1, None)
        self._rates = rates = RATES.shown(rates, self._scoring.prelog)
        self.latest = (float(rates.sum()), float(rates.min()))
        self._had_downlink |= bool(rates.any())
        if (rates := closed.score(UPLINK_RATES)) is not None:
            self._uplink_rates = rates = UPLINK_RATES.shown(rates, self._scoring.prelog)
            self.latest += (float(rates.sum()), float(rates.min()))
            self._had_uplink |= bool(rates.any())
        self.unsent.append(self.latest)

    def links(self, uplink: bool) -> tuple[Link, ...]:
        """As the report would choose them if the run ended now."""
        lead = BY_NAME.get(self._scoring.lead or "")
        if not uplink:
            return ("downlink",)
        if self._had_uplink and not self._had_downlink and not (lead and lead.downlink):
            return ("uplink",)
        return ("uplink", "downlink") if lead and lead.uplink else ("downlink", "uplink")

    def nodes(self, plan: Plan) -> dict[str, NodeView]:
        nodes = {name: NodeView("alive") for name in plan.setup.nodes}
        if self.iteration is None or self._rates is None:
            return nodes
        down = plan.faults.down(self.iteration)  # a CPU may have no phase to miss
        excuses = {name: NodeState.LIVE.after(how).excuse for name, how in down.items()}
        for name, why in (self._misses.get(self.iteration, {}) | excuses).items():
            nodes[name] = NodeView(_CONDITION_OF[why], str(why))
        for k, rate in enumerate(self._rates[0].tolist()):
            ue = nodes[f"{UE}-{k}"]
            ue.rate = rate
            ue.uplink_rate = None if self._uplink_rates is None else float(self._uplink_rates[0, k])
            ue.carriers = self._carriers_of(k)
        return nodes

    def _carriers_of(self, k: int) -> dict[str, float]:
        if self.carriers.bs is None or self.carriers.share is None:
            return {}
        pairs = zip(self.carriers.bs[k].tolist(), self.carriers.share[k].tolist(), strict=True)
        return {f"{BS}-{b:.0f}": round(share, 3) for b, share in pairs if share >= _LEAST_SHARE}


class Controls:
    def __init__(self, folder: RunFolder, pace: float, observe: Observer) -> None:
        self._folder = folder
        self._job = folder.job  # with all that has been asked for; the folder's follows before an iteration
        self._period_s = 1 / pace if pace else 0.0
        self._observe = observe
        self._picture = Picture(folder.job.scenario.score)
        self._changed = threading.Condition()
        self._next = 0  # the first iteration that has not begun
        self._until = math.inf  # the last iteration that may begin
        self._due_at = 0.0
        self._inspected_at = 0.0
        self._inspected: int | None = None  # the iteration whose carriers are known
        self._ending: tuple[Status, str | None] | None = None
        self._news = True
        self.stopping = False  # a signal's handler may set it

    def before(self, iteration: int, inspect: Callable[[], Carriers]) -> tuple[Plan, Amend] | None:
        waited = False
        while True:
            held = self._wait_s(iteration) > 0
            if (held and not waited) or time.monotonic() - self._inspected_at >= _INSPECT_EVERY_S:
                self.note_carriers(inspect())
                waited = True
            with self._changed:
                if (wait_s := self._wait_s(iteration)) <= 0:
                    job = self._begin(iteration)
                    break
                self._changed.wait(min(wait_s, _SLICE_S))
        return None if job is self._folder.job else self._adopt(job)

    def see(self, closed: PhaseReport) -> None:
        with self._changed:
            self._picture.see(closed)
            self._news = True

    def stalled(self, stalled: Stalled) -> None:
        slot = stalled.slot
        stall = link.Stall(slot.iteration, slot.phase, round(stalled.ms, 1), stalled.nodes, stalled.held)
        with self._changed:
            self._picture.stalled = stall if stall.nodes else None
            self._news = True

    def note_carriers(self, carriers: Carriers) -> None:
        self._inspected_at = time.monotonic()
        if carriers.bs is not None:
            with self._changed:
                self._picture.carriers = carriers
                self._inspected = self._picture.iteration
                self._news = True

    def obey(self, command: NewFault | link.Control) -> Answer:
        with self._changed:
            self._news = True
            self._changed.notify()
            if isinstance(command, NewFault):
                return self._add_fault(command.spec)
            if command.action == "stop":
                self.stopping = True
            elif command.action == "resume":
                self._until = math.inf
            else:
                self._until = self._next - 1 if self._until == math.inf else self._until
                self._until += command.action == "step"
            return Answer()

    def end(self, error: str | None) -> None:
        with self._changed:
            self._ending = (Status.FAILED if error else Status.ENDED), error
            self._news = True

    def update(self) -> link.Update | None:
        """What has changed since the last call, if anything has."""
        with self._changed:
            if not self._news:
                return None
            self._news = False
            picture = self._picture
            plan = self._job.plan
            status, error = self._ending or (self._status(), None)
            sum_rate, weakest, uplink, uplink_weakest = (*picture.latest, None, None, None, None)[:4]
            paused = self._until < math.inf and not (self.stopping or self._ending)
            state = link.RunView(
                iteration=picture.iteration,
                iterations=plan.schedule.iterations,
                sum_rate=sum_rate,
                weakest_ue_rate=weakest,
                uplink_sum_rate=uplink,
                uplink_weakest_ue_rate=uplink_weakest,
                links=picture.links(plan.setup.uplink),
                paused=paused,
                status=status,
                error=error,
                nodes=picture.nodes(plan),
                faults=[
                    link.FaultSpan(spec, one.first, one.last) for spec, one in plan.faults.faults.items()
                ],
                stalled=None if paused or self._ending else picture.stalled,
                slowest=picture.waits.slowest,
            )
            points, picture.unsent = picture.unsent, []
            return link.Update(state, points)

    def _status(self) -> Status:
        scored = -1 if self._picture.iteration is None else self._picture.iteration
        if self.stopping or scored == self._job.plan.schedule.iterations:
            return Status.STOPPING
        if self._until < math.inf:
            # It is still if nothing that the page shows will change before the next command.
            is_still = scored >= self._until and self._inspected == self._picture.iteration
            return Status.PAUSED if is_still else Status.PAUSING
        return Status.RUNNING if scored >= 0 else Status.STARTING

    def _wait_s(self, iteration: int) -> float:
        if self.stopping:
            return 0.0
        if self._until < math.inf:  # a step does not wait for the pace
            return math.inf if iteration > self._until else 0.0
        return self._due_at - time.monotonic()

    def _begin(self, iteration: int) -> Job:
        """The last iteration of a run has no uplink, so a run that is stopped has one more."""
        last = max(iteration, 1)
        if self.stopping and last < self._job.plan.schedule.iterations:
            self._job = amended(self._job, edits.ending_at(self._job.plan.faults, last), last)
        self._next = iteration + 1
        self._due_at = time.monotonic() + self._period_s
        return self._job

    def _adopt(self, job: Job) -> tuple[Plan, Amend]:
        for warning in _new_warnings(job, self._folder.job):
            self._observe(Warned(warning))
        self._folder.amend(job)
        storage = self._folder.storage(0)
        return job.plan, Amend(job.plan.faults.links, storage.trace_shape, storage.preamble)

    def _add_fault(self, text: str) -> Answer:
        before = self._job
        iterations = before.plan.schedule.iterations
        if self.stopping or self._ending or self._next > iterations:
            return Answer(409, "The run is ending, and takes no more faults.")
        try:
            specs, spec = edits.with_fault(before.plan, text, self._next)
            job = amended(before, specs, iterations)
            check_room(job.plan, job.scenario.run, job.backend)
        except BadInput as error:
            return Answer(400, str(error))
        self._job = job
        warnings = _new_warnings(job, before)
        is_added = set(before.plan.faults.faults) <= set(specs)  # else it has ended a kill
        if is_added and edits.hits_the_dead(before.plan.faults, job.plan.faults.faults[spec]):
            warnings.append(f"The fault {spec} has no effect: its nodes are dead by then.")
        return Answer(spec=spec, warning=" ".join(warnings))


def _new_warnings(job: Job, before: Job) -> list[str]:
    known = set(before.warnings)
    return [warning for warning in job.warnings if warning not in known]
