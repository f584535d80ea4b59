"""summary.json: a run's headline numbers, from its finished batches."""

import platform
from dataclasses import asdict
from typing import Any

import numpy as np
import zmq

from airbed.config.job import Job
from airbed.config.timing import data_share
from airbed.results.afterwards import lost_drops, warnings_after
from airbed.results.bill import Bill
from airbed.results.reading import FORMAT, Arrays, joined
from airlink.names import BS, UE
from airlink.scores import FURTHER_SCORES, RATES, UPLINK_RATES
from airlink.values import to_plain
from airlink.version import PROTOCOL, VERSION
from channel_server.physics import geometry
from orchestrator.tally import BatchResult


def results_of(job: Job, parts: list[BatchResult]) -> Arrays:
    """The arrays of results.npz."""
    return joined([(part.first, part.arrays) for part in parts], job.plan.air_settings.realisations)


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


def summarise(job: Job, parts: list[BatchResult], error: str | None) -> dict[str, Any]:
    plan = job.plan
    setup = job.plan.setup
    parts = sorted(parts, key=lambda part: part.first)
    incidents = _incidents(parts)
    summary: dict[str, Any] = {
        "format": FORMAT,
        "status": "failed" if error else "degraded" if any(part.degraded for part in parts) else "ok",
        "error": error,
        "scheme": setup.scheme,
        "scheme_summary": plan.scheme.summary,
        "backend": job.scenario.run.backend,
        "drops": job.drops,
        "drops_finished": sum(len(part.drops) for part in parts),
        "lost_drops": lost_drops(plan, parts),
        "batch": job.batch,
        **(_figures(job, parts) if parts else {}),
        "beta": plan.schedule.scaling.fixed,
        "beta_percentile": plan.schedule.scaling.percentile,
        "beta_step_db": plan.schedule.scaling.step_db,
        "power_limit": job.scenario.training.power_limit,
        "options": to_plain(setup.options),
        "warnings": [*job.warnings, *warnings_after(plan, parts)],
        "faults": [
            {"spec": spec, "nodes": list(f.nodes), "first": f.first, "last": f.last}
            for spec, f in plan.faults.faults.items()
        ],
        "incidents": incidents,
        "recording": list({part.seal.file: asdict(part.seal) for part in parts if part.seal.file}.values()),
        "versions": {
            "airbed": VERSION,
            "protocol": PROTOCOL,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "libzmq": zmq.zmq_version(),
        },
        "positions": positions_of(job),
    }
    return summary


def _figures(job: Job, parts: list[BatchResult]) -> dict[str, Any]:
    arrays = results_of(job, parts)
    radio = job.plan.schedule.radio
    rates = arrays[RATES.name]
    final = RATES.totals(rates)
    sent = arrays["transmissions"].sum(axis=0)
    over = arrays["over_limit"].sum(axis=0)
    figures: dict[str, Any] = {
        RATES.total: float(final.mean()),
        "sum_rate_start": float(rates[:, 0].sum(axis=1).mean()),
        "weakest_ue_rate": float(rates[:, -1].min(axis=1).mean()),
        "iterations_run": float(arrays["last_iteration"].mean()),
        "backhaul_bytes": int(arrays["backhaul_bytes"].sum()),
        "air_bytes": int(arrays["air_bytes"].sum()),
        "bill": asdict(bill_of(job, arrays)),
        "iteration_ms": float(np.median([ms for part in parts for ms in part.iteration_ms])),
        "phases": [
            {"name": phase.name, "sender": phase.sender, "transmissions": int(n), "over_limit": int(m)}
            for phase, n, m in zip(radio, sent, over, strict=True)
        ],
    }
    for role in (UE, BS):
        own = [phase.sender == role for phase in radio]
        figures[f"{role}_over_limit"] = float(over[own].sum() / max(sent[own].sum(), 1))
    if "uplink_over_limit" in arrays:
        figures["uplink_over_limit"] = float(arrays["uplink_over_limit"].mean())
        figures[f"{UE}_over_limit"] = max(figures[f"{UE}_over_limit"], figures["uplink_over_limit"])
    if frames := job.scenario.training.block_frames:
        phases = [phase.name for phase in radio]
        share = data_share(arrays["last_iteration"], frames, phases, job.scenario)
        figures["effective_sum_rate"] = float((final * share).mean())
    if UPLINK_RATES.name in arrays:
        figures["uplink_weakest_ue_rate"] = float(arrays[UPLINK_RATES.name][:, -1].min(axis=1).mean())
    for score in FURTHER_SCORES:
        if len(arrays.get(score.name, ())):
            figures[score.total] = float(score.totals(arrays[score.name]).mean())
    return figures


def _incidents(parts: list[BatchResult]) -> list[dict[str, Any]]:
    """Who missed what, and what was refused, over all batches."""
    merged: dict[tuple[str, ...], dict[str, Any]] = {}
    for incident in (incident for part in parts for incident in part.incidents):
        key = tuple(incident[name] for name in ("what", "node", "why", "phase"))
        known = merged.setdefault(key, {**incident, "count": 0})
        known["count"] += incident["count"]
        known["iterations"] = sorted({*known["iterations"], *incident["iterations"]})
    return list(merged.values())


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
