"""What a run says while it goes, and its closing table."""

import shlex
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from airbed.config.inputs import kind_of
from airbed.config.job import Job
from airbed.display import console
from airbed.results.bill import Bill
from airbed.results.data_table import HEAD, data_tables
from airbed.results.wall import wall_in_words
from airlink.incidents import IncidentKind
from airlink.names import listing, spans
from airlink.scores import FURTHER_SCORES, RATES, UPLINK_RATES
from orchestrator.conductor import Event

_MOST_LINES = 12
_JOINING_EVERY_S = 3.0
_ANNOUNCED = {
    IncidentKind.LOST: "is lost",
    IncidentKind.JOINED: "has joined",
    IncidentKind.REFUSAL: "was refused",
}
_LISTED = {IncidentKind.MISS: "missed", IncidentKind.REFUSAL: "refused in"}


class Narrator:
    """Shows the first batch's sum rate as it climbs, and then how far the run has come."""

    def __init__(self, job: Job, progress: console.Progress) -> None:
        self._job = job
        self._progress = progress
        self._last = job.scenario.training.iterations
        self._milestones = {0, 1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, self._last}
        self._done = 0
        self._told_at = time.monotonic()
        self._said: set[str] = set()

    def __call__(self, event: Event) -> None:
        kind = event["event"]
        setup = self._job.plan.setup
        if kind == "start":
            self._done = self._before = self._job.drops - event["drops"]
            drops = f"{event['drops']} drop{'s' * (event['drops'] != 1)}"
            console.say(f"{setup.scheme}: {setup.bs} BSs, {setup.ues} UEs, {drops}, on {event['backend']}")
            if self._job.channels:
                scenario = self._job.scenario
                console.say(kind_of(scenario.channel).overview(scenario, self._job.channels))
        elif kind == "joining" and time.monotonic() - self._told_at >= _JOINING_EVERY_S:
            self._told_at = time.monotonic()
            console.say(f"{event['joined']} of {event['nodes']} nodes have joined")
        elif kind == "batch":
            self._done += event["drops"]
        elif kind == "phase" and "sum_rate" in event and event["phase"] != "data-report":
            text = f"iteration {event['iteration']:>3}  sum rate {event['sum_rate']:6.1f} bps/Hz"
            if UPLINK_RATES.total in event:
                text += f", uplink {event[UPLINK_RATES.total]:6.1f}"
            if self._done == self._before and event["iteration"] in self._milestones:
                share = f" over {event['drops']} of {self._job.drops} drops"
                console.say(text + share * (event["drops"] < self._job.drops))
            done = self._done + event["drops"] * event["iteration"] / self._last
            self._progress.update(done, f"drop {self._done} of {self._job.drops}, {text}")
        elif kind == "waiting":
            console.say(event["text"])
        elif kind == "warning":
            console.say(f"Warning: {event['text']}")
        elif kind == "fault":
            self._once(f"fault {event['spec']}")
        elif verb := _ANNOUNCED.get(kind):
            cause = f". {event['cause']}" if "cause" in event else ""
            self._once(f"{event['node']} {verb}: {event['why']}{cause}")

    def _once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            console.say(text)


def close(job: Job, summary: dict[str, Any], folder: Path) -> None:
    rate = RATES.text
    ran = round(summary["iterations_run"], 1)
    after = f" after {ran:g} iteration{'s' * (ran != 1)}" if ran else ""
    network = job.scenario.network
    mean = " (mean over drops)" * (job.drops > 1)
    scaled = ", scaled down to it" if job.plan.air_settings.enforce_power else ""
    by_x = summary.get("uplink_over_limit") and summary["uplink_over_limit"] == summary["ue_over_limit"]
    offenders = "the UEs' precoders x" if by_x else "uplink transmissions"
    weakest_uplink = (
        f", and {rate(summary['uplink_weakest_ue_rate'])} on the uplink" if job.plan.setup.uplink else ""
    )
    rows = [
        (
            "Scheme",
            f"{summary['scheme']}" + (f" ({summary['scheme_summary']})" if summary["scheme_summary"] else ""),
        ),
        ("Status", summary["status"]),
        ("Sum rate at the start", rate(summary["sum_rate_start"]) + mean),
        (
            "Sum rate at the end",
            rate(summary["sum_rate"]) + " on the downlink" * job.plan.setup.uplink + after,
        ),
        ("Weakest UE", rate(summary["weakest_ue_rate"]) + weakest_uplink),
        (
            "Over the UE power limit",
            f"{summary['ue_over_limit']:.1%} of {offenders} ({network.ue_power_dbm:g} dBm)"
            + (scaled if summary["ue_over_limit"] else ""),
        ),
        ("Bill per drop", str(Bill.read(summary["bill"]))),
        ("Backhaul", console.size(summary["backhaul_bytes"]) + " in all drops" * (job.drops > 1)),
        (
            "Time per iteration",
            f"{summary['iteration_ms']:.1f} ms" + f" for {job.batch} drops" * (job.batch > 1),
        ),
        ("Run folder", str(folder)),
    ]
    if "effective_sum_rate" in summary:
        rows.insert(4, ("Less training overhead", rate(summary["effective_sum_rate"])))
    rows[4:4] = [
        (score.label, f"{score.text(summary[score.total])} (mean over {score.gathering.samples})")
        for score in FURTHER_SCORES
        if score.total in summary
    ]
    if summary["bs_over_limit"]:
        share = f"{summary['bs_over_limit']:.1%} of downlink transmissions{scaled}"
        rows.insert(-4, ("Over the BS power limit", share))
    if summary["wall"]:
        rows.insert(-2, ("Wall around each node", wall_in_words(summary["wall"])))
    if lost := summary["lost_drops"]:
        again = f"airbed run --resume {shlex.quote(str(folder))} --redo-lost"
        rows.insert(2, ("Drops that lost nodes", f"{spans(lost)}. Run them again with: {again}"))
    if job.plan.setup.data_symbols:
        _data_table(folder)
    for line in incident_lines(summary["incidents"]):
        console.show(line)
    console.table(rows)


def incident_lines(incidents: list[dict[str, Any]]) -> list[str]:
    """Who missed what, with nodes that fared alike on one line."""
    alike: dict[str, list[str]] = defaultdict(list)
    for one in incidents:
        if verb := _LISTED.get(one["what"]):
            alike[f"{verb} {one['phase']} ({one['why']}) at iteration {spans(one['iterations'])}"].append(
                one["node"]
            )
    lines = [f"{listing(nodes)}: {what}" for what, nodes in alike.items()]
    rest = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"… and {rest} more in summary.json"] * (rest > 0)


def _data_table(folder: Path) -> None:
    with np.load(folder / "results.npz") as results:
        for title, rows in data_tables(results):
            console.table([(title, *HEAD), *map(tuple, rows)])
            console.show("")
