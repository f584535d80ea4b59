"""The `drop` and `delay` faults of which it is known beforehand that they can cause no miss."""

from collections import defaultdict
from collections.abc import Sequence

from airlink.names import BS, CPU, UE, role_of
from airlink.settings import AirSettings, LinkFault
from airlink.states import FaultKind
from airlink.wire.messages import BACKHAUL, DOWNLINK, FEEDBACK, PLANNING
from nodes.scheme import Phase
from orchestrator.schedule import Schedule


def why(fault: LinkFault, schedule: Schedule) -> str | None:
    """Why it does nothing. None if it may cause a miss or a wait."""
    if fault.p == 0:
        return "p is 0"
    iterations = range(fault.first, fault.last + 1)[:2]  # no later one has a phase that these lack
    phases = [step.phase for i in iterations for step in schedule.steps(i)]
    phases += schedule.planning if 0 in iterations else ()
    if not any(_applies(fault, phase) for phase in phases):
        what = "receive no radio block" if fault.stale else "have no message"
        return f"its nodes {what} in the iterations, phase and direction that it names"
    if fault.kind is FaultKind.DELAY and not (fault.holds or fault.stale):
        return "ms is 0"
    return None


def always_in_time(faults: Sequence[LinkFault], settings: AirSettings) -> bool:
    """Whether each is a delay that makes no message late, even with the air's other faults on its nodes."""

    def in_time(together: Sequence[LinkFault]) -> bool:
        longest_s = sum(one.ms + one.jitter_ms for one in together) / 1000
        return all(one.dist == "uniform" for one in together) and longest_s <= settings.deadline_s

    if any(fault.kind is not FaultKind.DELAY or fault.stale or settings.realtime for fault in faults):
        return False
    if in_time(settings.faults):
        return True
    places: dict[str, list[int]] = defaultdict(list)
    for place, fault in enumerate(settings.faults):
        for node in fault.nodes:
            places[node].append(place)
    return all(
        in_time([settings.faults[place] for place in sorted({p for node in nodes for p in places[node]})])
        for nodes in {fault.nodes for fault in faults}
    )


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
