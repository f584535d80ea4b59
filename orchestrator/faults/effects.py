"""What a plan's faults can do, what they did, and which losses none of them planned."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from airlink.events import IncidentCount
from airlink.incidents import Cause, IncidentKind
from airlink.names import listing, node_order, spans
from airlink.settings import LinkFault
from airlink.states import NodeState
from orchestrator import idle_faults
from orchestrator.faults.specs import KINDS
from orchestrator.plan import Fault, Freeze, Outage, Plan
from orchestrator.tally import BatchResult

Incidents = Iterable[IncidentCount]


def why_idle(plan: Plan, fault: Fault) -> str | None:
    """Why the fault can cause no miss and no wait, if that is known before the run."""
    return idle_faults.why(fault, plan.schedule) if isinstance(fault, LinkFault) else None


def fault_had_effect(plan: Plan, parts: Sequence[BatchResult]) -> list[bool]:
    """For each fault, whether its iterations have a miss of its kind at one of its nodes, or a wait."""
    misses = [one for part in parts for one in part.incidents if one.what == IncidentKind.MISS]
    return [
        any(_misses_by(fault, misses, plan)) or any(_waited(fault, part, plan) for part in parts)
        for fault in plan.faults.faults.values()
    ]


def _waited(fault: Fault, part: BatchResult, plan: Plan) -> bool:
    if not (isinstance(fault, LinkFault) and fault.holds and "elapsed_s" in part.arrays):
        return False
    lengths_s = np.diff(part.arrays["elapsed_s"])[:, fault.first : fault.last + 1]
    return bool((lengths_s > plan.air_settings.iteration_s * (1 + 1e-6)).any())


def _misses_by(fault: Fault, misses: Incidents, plan: Plan) -> Iterator[bool]:
    phase = None
    if isinstance(fault, Freeze):
        causes = {Cause.TRANSMISSION_LATE, Cause.LOST}
    elif isinstance(fault, Outage):
        causes = {NodeState.LIVE.after(fault.how).excuse}
    else:
        causes = {cause for way in idle_faults.ways(fault) for cause in KINDS[fault.kind].misses[way]}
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


def why_not_kept(plan: Plan, part: BatchResult, deaths: Mapping[str, str]) -> str | None:
    """Why the batch's rates are those of a smaller network than was asked for, if they are.

    `deaths` says how the processes of lost nodes have ended, where that is known. No pause explains those.
    """
    lost = sorted({*lost_unplanned(plan, part.incidents), *deaths}, key=node_order)
    refused = sorted({i.node for i in part.incidents if i.why == Cause.TRANSMISSION_REFUSED}, key=node_order)
    if lost:
        what = f"The run has lost {listing(lost, 4)}"
        hint = next((deaths[node] for node in lost if node in deaths), "If it was slow, raise run.timeout_s.")
    elif refused:
        what = f"The air has refused a transmission of {listing(refused, 4)}"
        hint = "events.jsonl says why."
    else:
        return None
    drops = f"drop{'s' if len(part.drops) > 1 else ''} {spans(list(part.drops))}"
    return (
        f"{what}, and no fault planned that. The rates of {drops} would be those of a smaller network, "
        f"so they are not kept. {hint}"
    )
