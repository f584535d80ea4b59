"""What a plan's faults can do, what they did, and which losses none of them planned."""

from collections.abc import Iterable, Iterator

from airlink.events import IncidentCount
from airlink.incidents import Cause, IncidentKind
from airlink.names import BS, CPU, UE, role_of
from airlink.settings import LinkFault
from airlink.states import FaultKind, NodeState
from airlink.wire.messages import BACKHAUL, DOWNLINK, FEEDBACK, PLANNING
from nodes.scheme import Phase
from orchestrator.faults.specs import KINDS
from orchestrator.plan import Fault, Freeze, Outage, Plan

Incidents = Iterable[IncidentCount]


def why_idle(plan: Plan, fault: Fault) -> str | None:
    """Why the fault can cause no miss, if that is known before the run."""
    if not isinstance(fault, LinkFault):
        return None
    if fault.p == 0:
        return "p is 0"
    iterations = range(fault.first, fault.last + 1)[:2]  # no later one has a phase that these lack
    phases = [step.phase for i in iterations for step in plan.schedule.steps(i)]
    phases += plan.schedule.planning if 0 in iterations else ()
    if not any(_applies(fault, phase) for phase in phases):
        what = "receive no radio block" if fault.stale else "have no message"
        return f"its nodes {what} in the iterations, phase and direction that it names"
    settings = plan.air_settings
    together_ms = sum(one.ms + one.jitter_ms for one in settings.faults if {*one.nodes} & {*fault.nodes})
    in_time = not (fault.stale or settings.realtime) and together_ms / 1000 <= settings.deadline_s
    if fault.kind is FaultKind.DELAY and in_time:
        return (
            f"no message is late unless it is held for over run.deadline_ms = {settings.deadline_s * 1000:g}"
        )
    return None


def _applies(fault: LinkFault, phase: Phase) -> bool:
    if phase.kind == FEEDBACK or fault.phase not in (None, phase.name):
        return False
    receivers = {UE if phase.kind == DOWNLINK else BS}
    if phase.kind in (BACKHAUL, PLANNING):
        from_cpu = {BS, UE} if phase.kind == PLANNING else {BS}
        receivers = set() if fault.stale else from_cpu if phase.sender == CPU else {BS, CPU}
    ends = {"tx": {phase.sender}, "rx": receivers}
    return any(role_of(node) in ends[way] for way in _ways(fault) for node in fault.nodes)


def _ways(fault: LinkFault) -> tuple[str, ...]:
    return ("tx", "rx") if fault.direction == "both" else (fault.direction,)


def fault_had_effect(plan: Plan, incidents: Incidents) -> list[bool]:
    """For each fault, whether one of its nodes has a miss of its kind in its iterations."""
    misses = [one for one in incidents if one.what == IncidentKind.MISS]
    return [any(_misses_by(fault, misses, plan)) for fault in plan.faults.faults.values()]


def _misses_by(fault: Fault, misses: Incidents, plan: Plan) -> Iterator[bool]:
    phase = None
    if isinstance(fault, Freeze):
        causes = {Cause.TRANSMISSION_LATE, Cause.LOST}
    elif isinstance(fault, Outage):
        causes = {NodeState.LIVE.after(fault.how).excuse}
    else:
        causes = {cause for way in _ways(fault) for cause in KINDS[fault.kind].misses[way]}
        phase = fault.phase
    last = plan.schedule.iterations if isinstance(fault, Freeze) else fault.last
    nodes = set(fault.nodes)
    for one in misses:
        if one.why in causes and one.node in nodes and phase in (None, one.phase):
            yield any(fault.first <= iteration <= last for iteration in one.iterations)


def is_loss(what: str, why: str) -> bool:
    """Whether an incident says that its node has gone, and not that a fault has taken it off the air."""
    return what == IncidentKind.LOST or (what, why) == (IncidentKind.MISS, Cause.LOST)


def lost_unplanned(plan: Plan, incidents: Incidents) -> set[str]:
    """The nodes that were lost, but for those that a pause by the clock may have held past the time-out."""
    lost = {one.node for one in incidents if is_loss(one.what, one.why)}
    for fault in plan.faults.faults.values():
        if isinstance(fault, Freeze) and fault.ms / 1000 > plan.air_settings.timeout_s / 2:
            lost -= set(fault.nodes)
    return lost
