"""What a run's finished batches give: its summary, and the warnings that only results can."""

import platform
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import zmq

from airbed.config.bill import Bill
from airbed.config.job import Job
from airbed.results.metrics import Arrays, Drops, condensed
from airbed.results.reading import PhaseCount, PlannedFault, Summary, joined
from airbed.results.timing import timing_of
from airlink.events import IncidentCount
from airlink.incidents import IncidentKind
from airlink.names import BS, UE, listing, node_order
from airlink.retired import Retired
from airlink.score_files import ScoreNotes
from airlink.scores import BY_NAME, RATES, UPLINK_RATES
from airlink.values import to_plain
from airlink.version import PROTOCOL, VERSION
from channel_server.physics import geometry
from orchestrator.faults.effects import Incidents, fault_had_effect, lost_unplanned, why_idle
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult


def results_of(job: Job, parts: list[BatchResult]) -> Arrays:
    """The arrays of results.npz."""
    setup = job.plan.setup
    return joined([(part.first, part.arrays) for part in parts], setup.realisations, setup.retired)


def bill_of(job: Job, arrays: Arrays) -> Bill:
    """`arrays` has each drop's `last_iteration`, `backhaul_bytes` and any `planning_bytes`."""
    schedule = job.plan.schedule
    return Bill.of(
        job.scenario.training,
        [phase.name for phase in schedule.radio],
        schedule.scaling.fixed is not None,
        schedule.scored_in_uplink,
        arrays["last_iteration"],
        arrays["backhaul_bytes"],
        arrays.get("planning_bytes", 0),
    )


def summarise(job: Job, parts: list[BatchResult], error: str | None, lost: Iterable[int] = ()) -> Summary:
    """`lost` has the drops that were not kept, because they lost a node."""
    plan = job.plan
    parts = sorted(parts, key=lambda part: part.first)
    summary = Summary(
        status="failed" if error else "degraded" if any(part.degraded for part in parts) else "ok",
        error=error,
        scheme=plan.setup.scheme,
        scheme_summary=plan.scheme.summary,
        backend=job.scenario.run.backend,
        drops=job.drops,
        drops_finished=sum(len(part.drops) for part in parts),
        lost_drops=sorted({*lost, *_lost_drops(plan, parts)}),
        batch=job.batch,
        beta=plan.schedule.scaling.fixed,
        beta_percentile=plan.schedule.scaling.percentile,
        beta_step_db=plan.schedule.scaling.step_db,
        power_limit=job.scenario.training.power_limit,
        options=to_plain(plan.setup.options),
        warnings=[*job.warnings, *warnings_after(job, parts)],
        faults=[PlannedFault(spec, list(f.nodes), f.first, f.last) for spec, f in plan.faults.faults.items()],
        incidents=_incidents(plan, parts),
        recording=list({part.seal.file: part.seal for part in parts if part.seal.file}.values()),
        versions={
            "airbed": VERSION,
            "protocol": PROTOCOL,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "libzmq": zmq.zmq_version(),
        },
        positions=positions_of(job),
    )
    if not parts:
        return summary
    arrays = results_of(job, parts)
    radio = plan.schedule.radio
    less = condensed(arrays, [phase.sender for phase in radio])
    scores = ScoreNotes.joined([part.scores for part in parts], arrays)
    drops = Drops(less, job.scenario, [phase.name for phase in radio], scores.units)
    summary.metrics = drops.metrics()
    summary.score_units = scores.units or None
    summary.score_failures = list(scores.failures.values()) or None
    summary.backhaul_bytes = int(arrays["backhaul_bytes"].sum())
    summary.air_bytes = int(arrays["air_bytes"].sum())
    summary.bill = bill_of(job, arrays)
    summary.timing = timing_of([(part.iteration_ms, part.times) for part in parts])
    summary.iteration_ms = summary.timing.iteration_ms.median
    counts = zip(radio, arrays["transmissions"].sum(axis=0), arrays["over_limit"].sum(axis=0), strict=True)
    summary.phases = [PhaseCount(one.name, one.sender, int(sent), int(over)) for one, sent, over in counts]
    return summary


def _incidents(plan: Plan, parts: list[BatchResult]) -> list[IncidentCount]:
    """Who missed what, and what was refused, over all batches."""
    merged: dict[tuple[str, ...], IncidentCount] = {}
    for one in (incident for part in parts for incident in part.incidents):
        key = one.what, one.node, one.why, one.phase
        known = merged.setdefault(key, IncidentCount(*key, count=0, iterations=[]))
        known.count += one.count
        known.iterations = sorted({*known.iterations, *one.iterations})
    if Retired.MISSES_BY_BATCH in plan.setup.retired:
        return list(merged.values())
    places = {name: place for place, name in enumerate(plan.scheme.phase_names)}

    def when(one: IncidentCount) -> tuple[object, ...]:
        place = places.get(one.phase, len(places))
        return one.iterations[0], place, one.phase, one.what, one.why, node_order(one.node)

    return sorted(merged.values(), key=when)


def positions_of(job: Job) -> dict[str, Any]:
    """Where the nodes of drop 0 stand, as far as that is known."""
    air_settings = job.plan.air_settings
    network = job.scenario.network
    if air_settings.file or air_settings.model is None:
        return {BS: network.bs_positions or [], UE: network.ue_positions or []}
    ues = geometry.ue_positions(air_settings.model, air_settings.key, network.ues, range(1))[0]
    return {
        BS: geometry.bs_positions(air_settings.model, air_settings.key, range(1))[0].tolist(),
        UE: ues.round(2).tolist(),
    }


def _lost_drops(plan: Plan, parts: Iterable[BatchResult]) -> list[int]:
    """Those whose batch lost a node with no fault planned. Only earlier releases kept such a batch."""
    return sorted(drop for part in parts if lost_unplanned(plan, part.incidents) for drop in part.drops)


def lead_without_effect(lead: str | None, notes: list[ScoreNotes]) -> list[str]:
    """The names of users' arrays are known only now. A score that has failed might have given this one."""
    given = dict.fromkeys(name for one in notes for name in one.units)
    if not lead or lead in BY_NAME or lead in given or any(one.failures for one in notes):
        return []
    return [f"score.lead = {lead!r} has no effect: the run's own scores are called {', '.join(given)}."]


def warnings_after(job: Job, parts: list[BatchResult]) -> list[str]:
    """`parts` are in the order of their drops."""
    if not parts:
        return []
    plan, scenario = job.plan, job.scenario
    incidents = [one for part in parts for one in part.incidents]
    warnings = [
        *denials(incidents),
        *faults_without_effect(plan, fault_had_effect(plan, parts)),
        *lead_without_effect(scenario.score.lead, [part.scores for part in parts]),
    ]
    # A scheme for the uplink may leave W at zero. Any other link without a rate is a slip, or a fault's.
    link = UPLINK_RATES if plan.setup.uplink else RATES
    if not (plan.faults.faults or any(part.arrays[link.name].any() for part in parts)):
        warnings.append(
            "Every uplink rate is 0. Look for a V or an x that stays zero. V is W, unless the BS sets it."
            if link.uplink
            else "Every rate is 0. Look for a W that stays zero. For an uplink scheme, add --uplink."
        )
    return warnings


def denials(incidents: Incidents) -> Iterator[str]:
    """Each thing that the wall refused the scheme, and that it went on without."""
    nodes: dict[str, set[str]] = defaultdict(set)
    for one in incidents:
        if one.what == IncidentKind.DENIED:
            nodes[one.why].add(one.node)
    for why, some in nodes.items():
        who = listing(sorted(some, key=node_order), 4)
        yield f"{who} went on after the wall refused something: a node {why}"


def faults_without_effect(plan: Plan, had_effect: Iterable[Any]) -> Iterator[str]:
    """Each fault that caused no miss and no wait, unless that was said before the run."""
    for (spec, fault), did in zip(plan.faults.faults.items(), had_effect, strict=True):
        if not (did or why_idle(plan, fault)):
            yield f"The fault {spec} had no effect on the results: it cost no message and no network time."
