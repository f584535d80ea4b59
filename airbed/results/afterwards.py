"""The warnings that only a run's results can give."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Real
from airlink.incidents import IncidentKind
from airlink.names import listing, node_order
from airlink.scores import FURTHER_SCORES, LEAST_REALISATIONS, RATES, UPLINK_RATES, BySetup
from orchestrator.faults.effects import Incidents, fault_had_effect, lost_unplanned, why_idle
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult

_MOST_EXCESS = 0.02


def lost_drops(plan: Plan, parts: Iterable[BatchResult]) -> list[int]:
    """Those whose batch lost a node with no fault planned."""
    return sorted(drop for part in parts if lost_unplanned(plan, part.incidents) for drop in part.drops)


def warnings_after(plan: Plan, parts: list[BatchResult]) -> list[str]:
    """`parts` are in the order of their drops."""
    if not parts:
        return []
    incidents = [one for part in parts for one in part.incidents]
    drops = np.concatenate([part.drops for part in parts])
    kept = {
        name: np.concatenate([part.arrays[name] for part in parts])
        for name in (score.kept_as for score in FURTHER_SCORES if isinstance(score.gathering, BySetup))
        if all(name in part.arrays for part in parts)
    }
    warnings = [
        *denials(incidents),
        *faults_without_effect(plan, fault_had_effect(plan, incidents)),
        *unsettled(plan, kept, drops),
    ]
    warnings += _silent_links(plan, parts)
    if lost := lost_drops(plan, parts):
        nodes = listing(sorted(lost_unplanned(plan, incidents), key=node_order), 4)
        warnings.append(
            f"{len(lost)} of {len(drops)} drops lost nodes with no fault planned ({nodes}), and their rates "
            "count in the means. Resume the run with --redo-lost to run them again."
        )
    return warnings


def _silent_links(plan: Plan, parts: list[BatchResult]) -> Iterator[str]:
    """A scheme for the uplink may leave W at zero. Any other link without a rate is a slip, or a fault's."""
    score = UPLINK_RATES if plan.setup.uplink else RATES
    if not (plan.faults.faults or any(part.arrays[score.name].any() for part in parts)):
        yield (
            "Every uplink rate is 0. Look for a V or an x that stays zero. V is W, unless the BS sets it."
            if score.uplink
            else "Every rate is 0. Look for a W that stays zero. For an uplink scheme, add --uplink."
        )


def denials(incidents: Incidents) -> Iterator[str]:
    """Each thing that the wall refused the scheme, and that it went on without."""
    nodes: dict[str, set[str]] = defaultdict(set)
    for one in incidents:
        if one["what"] == IncidentKind.DENIED:
            nodes[one["why"]].add(one["node"])
    for why, some in nodes.items():
        who = listing(sorted(some, key=node_order), 4)
        yield f"{who} went on after the wall refused something: a node {why}"


def faults_without_effect(plan: Plan, had_effect: Iterable[Any]) -> Iterator[str]:
    """Each fault that caused no miss, unless that was said before the run."""
    for (spec, fault), did in zip(plan.faults.faults.items(), had_effect, strict=True):
        if not (did or why_idle(plan, fault)):
            yield f"The fault {spec} had no effect on what was heard: it lost no message, and made none late."


def unsettled(plan: Plan, kept: Mapping[str, Real], drops: NDArray[np.int64]) -> Iterator[str]:
    """Each score that needs more realisations than are usually enough, as where rare ones are very bad."""
    realisations = plan.air_settings.realisations
    for score in FURTHER_SCORES if realisations >= LEAST_REALISATIONS else ():
        if score.kept_as in kept and score.excess(kept[score.kept_as], drops, realisations) > _MOST_EXCESS:
            yield (
                f"The {score.in_a_sentence} is probably too high: from half of the {realisations} "
                f"realisations it is over {_MOST_EXCESS:.0%} higher still. Raise channel.realisations."
            )
