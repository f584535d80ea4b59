"""What a plan's faults can do, what they did, and which losses none of them planned."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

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
    missed: dict[tuple[str, str, str | None], set[int]] = defaultdict(set)  # a phase of None is any
    for one in (one for part in parts for one in part.incidents if one.what == IncidentKind.MISS):
        for phase in (one.phase, None):
            missed[one.node, one.why, phase].update(one.iterations)
    misses = {key: sorted(iterations) for key, iterations in missed.items()}
    waits = sorted({iteration for part in parts for iteration in _iterations_that_waited(part, plan)})
    return [
        _caused_a_miss(fault, misses, plan)
        or (isinstance(fault, LinkFault) and fault.holds and _has_any(waits, fault.first, fault.last))
        for fault in plan.faults.faults.values()
    ]


def _iterations_that_waited(part: BatchResult, plan: Plan) -> Iterable[int]:
    if "elapsed_s" not in part.arrays:
        return ()
    longer = np.diff(part.arrays["elapsed_s"]) > plan.air_settings.iteration_s * (1 + 1e-6)
    return map(int, np.flatnonzero(longer.any(axis=0)))


def _caused_a_miss(fault: Fault, misses: Mapping[tuple[str, str, str | None], list[int]], plan: Plan) -> bool:
    """`misses` has the iterations, by node, cause and phase."""
    phase = None
    if isinstance(fault, Freeze):
        causes = {Cause.TRANSMISSION_LATE, Cause.LOST}
    elif isinstance(fault, Outage):
        causes = {NodeState.LIVE.after(fault.how).excuse}
    else:
        causes = {cause for way in idle_faults.ways(fault) for cause in KINDS[fault.kind].misses[way]}
        phase = fault.phase
    last = plan.schedule.iterations if isinstance(fault, Freeze) else fault.last
    return any(
        _has_any(misses.get((node, cause, phase), ()), fault.first, last)
        for node in fault.nodes
        for cause in causes
    )


def _has_any(rising: Sequence[int], first: int, last: int) -> bool:
    return bisect_left(rising, first) < bisect_left(rising, last + 1)


def is_loss(what: str, why: str) -> bool:
    """Whether an incident says that its node has gone, and not that a fault has taken it off the air."""
    return what == IncidentKind.LOST or (what, why) == (IncidentKind.MISS, Cause.LOST)


def lost_unplanned(plan: Plan, incidents: Incidents) -> set[str]:
    """The nodes that were lost, but for those that a pause by the clock may have held past the time-out."""
    lost = {one.node for one in incidents if is_loss(one.what, one.why)}
    paused_ms = plan.faults.longest_freeze_ms
    return {node for node in lost if paused_ms.get(node, 0) / 1000 <= plan.air_settings.timeout_s / 2}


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
