"""The `drop` and `delay` faults of which it is known beforehand that they can cause no miss."""

from airlink.names import BS, CPU, UE, role_of
from airlink.settings import AirSettings, LinkFault
from airlink.states import FaultKind
from airlink.wire.messages import BACKHAUL, DOWNLINK, FEEDBACK, PLANNING
from nodes.scheme import Phase
from orchestrator.schedule import Schedule


def why(fault: LinkFault, schedule: Schedule, settings: AirSettings) -> str | None:
    """None if it may cause one."""
    if fault.p == 0:
        return "p is 0"
    iterations = range(fault.first, fault.last + 1)[:2]  # no later one has a phase that these lack
    phases = [step.phase for i in iterations for step in schedule.steps(i)]
    phases += schedule.planning if 0 in iterations else ()
    if not any(_applies(fault, phase) for phase in phases):
        what = "receive no radio block" if fault.stale else "have no message"
        return f"its nodes {what} in the iterations, phase and direction that it names"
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
    return any(role_of(node) in ends[way] for way in ways(fault) for node in fault.nodes)


def ways(fault: LinkFault) -> tuple[str, ...]:
    return ("tx", "rx") if fault.direction == "both" else (fault.direction,)
