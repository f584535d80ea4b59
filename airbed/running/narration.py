"""What a run says while it goes, and its closing table."""

import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from airbed.config.channel_files import counted
from airbed.config.job import Job
from airbed.config.surveys import overview
from airbed.display import console
from airbed.display.claims import wall_in_words
from airbed.results.metrics import (
    AT_THE_START,
    DATA_COLUMNS,
    SUM_RATE,
    Drops,
    Metric,
    condensed,
    data_tables,
    scaling_in_words,
)
from airbed.results.reading import Summary, read_arrays
from airbed.results.slowest import standouts
from airlink import events
from airlink.incidents import IncidentKind
from airlink.names import BS, UE, listing, spans
from airlink.scores import RATES, withheld
from airlink.wire.messages import DATA_REPORT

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

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.Started():
                self._begin(event)
            case events.Joining() if time.monotonic() - self._told_at >= _JOINING_EVERY_S:
                self._told_at = time.monotonic()
                console.say(f"{event.joined} of {event.nodes} nodes have joined")
            case events.BatchEnded():
                self._done += event.drops
            case events.PhaseClosed() if event.sum_rate is not None and event.phase != DATA_REPORT:
                self._score(event)
            case events.Waiting():
                console.say(event.text)
            case events.Warned():
                console.say(f"Warning: {event.text}")
            case events.FaultBegan():
                self._once(f"fault {event.spec}")
            case events.NodeIncident() if event.what in _ANNOUNCED:
                cause = f". {event.cause}" if event.cause else ""
                self._once(f"{event.node} {_ANNOUNCED[event.what]}: {event.why}{cause}")

    def _begin(self, start: events.Started) -> None:
        job = self._job
        setup = job.plan.setup
        self._done = self._before = job.drops - start.drops
        drops = counted(start.drops, "drop")
        console.say(f"{setup.scheme}: {setup.bs} BSs, {setup.ues} UEs, {drops}, on {start.backend}")
        if job.channels:
            console.say(overview(job.scenario, job.channels))

    def _score(self, phase: events.PhaseClosed) -> None:
        drops = self._job.drops
        prelog = self._job.scenario.score.prelog
        down, up = (prelog * (rate or 0) for rate in (phase.sum_rate, phase.uplink_sum_rate))
        rates = f"sum rate {down:6.1f} bps/Hz"
        if phase.uplink_sum_rate is not None:
            rates = f"uplink sum rate {up:6.1f} bps/Hz" if up and not down else f"{rates}, uplink {up:6.1f}"
        text = f"iteration {phase.iteration:>3}  {rates}"
        if self._done == self._before and phase.iteration in self._milestones:
            console.say(f"{text} over {phase.drops} of {drops} drops" if phase.drops < drops else text)
        done = self._done + phase.drops * phase.iteration / self._last
        self._progress.update(done, f"drop {self._done} of {drops}, {text}")

    def _once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            console.say(text)


def close(job: Job, summary: Summary, folder: Path) -> None:
    results = read_arrays(folder / "results.npz")
    for title, rows in data_tables(results):
        console.table([[title, *DATA_COLUMNS], *rows])
        console.show("")
    for line in _incident_lines(summary.incidents):
        console.show(line)
    drops = Drops(condensed(results), job.scenario, units=summary.score_units or {})
    console.table(_closing_rows(job, summary, drops, folder))


def _closing_rows(job: Job, summary: Summary, drops: Drops, folder: Path) -> Iterator[tuple[str, str]]:
    about = summary.scheme_summary
    yield "Scheme", f"{summary.scheme} ({about})" if about else summary.scheme
    yield "Status", summary.status
    shown = drops.shown_metrics
    if drops.lead is RATES:  # its start and its end stand in the order of time
        shown.sort(key=lambda metric: metric is not AT_THE_START)
    for metric in shown:
        value = summary.metrics.get(metric.name)
        if value is not None and (value or metric.role != BS):
            yield _metric_row(metric, job, summary.metrics)
    for score, why in withheld(job.plan.setup):
        if not (score.downlink and drops.no_downlink):
            yield score.label, f"none: {why}"
    if (prelog := job.scenario.score.prelog) != 1:
        yield "Pre-log factor", f"{prelog:g}, included in the rates above"
    yield "Bill per drop", str(summary.bill)
    yield "Backhaul", console.size(summary.backhaul_bytes or 0) + (" in all drops" if job.drops > 1 else "")
    if summary.wall:
        yield "Wall around each node", wall_in_words(summary.wall)
    batch = f" for {job.batch} drops" if job.batch > 1 else ""
    yield "Time per iteration", f"{summary.iteration_ms:.1f} ms{batch}"
    if summary.timing:
        if len(hosts := summary.timing.hosts) > 1:
            yield (
                "Hosts",
                listing([f"{name}: {counted(host.nodes, 'node')}" for name, host in hosts.items()], 4),
            )
        yield from standouts(summary.timing).items()
    yield "Run folder", str(folder)


def _metric_row(metric: Metric, job: Job, values: dict[str, float]) -> tuple[str, str]:
    """Its label and its value. The terminal has room to say more of some."""
    value = values[metric.name]
    text = metric.text(value)
    if metric is AT_THE_START:
        return "Sum rate at the start", f"{text} (mean over drops)" if job.drops > 1 else text
    if metric is SUM_RATE:
        if job.plan.setup.uplink:
            text += " on the downlink"
        if ran := round(values["iterations_run"], 1):
            text += " after 1 iteration" if ran == 1 else f" after {ran:g} iterations"
        return "Sum rate at the end", text
    if metric.score:
        return metric.label, f"{text} (mean over {metric.score.gathering.samples})" if job.drops > 1 else text
    if not metric.role:
        return metric.label, text
    if metric.role == UE:
        by_x = value and values.get("uplink_over_limit") == value
        offenders = "the UEs' precoders x" if by_x else "uplink transmissions"
        text += f" of {offenders} ({job.scenario.network.ue_power_dbm:g} dBm)"
    else:
        text += " of downlink transmissions"
    if value and job.plan.air_settings.enforce_power:
        text += f", {scaling_in_words(values, metric.role)}"
    return f"Over the {metric.role.upper()} power limit", text


def _incident_lines(incidents: list[events.IncidentCount]) -> list[str]:
    """Who missed what, with nodes that fared alike on one line."""
    alike: dict[str, list[str]] = defaultdict(list)
    for one in incidents:
        if verb := _LISTED.get(one.what):
            alike[f"{verb} {one.phase} ({one.why}) at iteration {spans(one.iterations)}"].append(one.node)
    lines = [f"{listing(nodes)}: {what}" for what, nodes in alike.items()]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"… and {len(lines) - _MOST_LINES} more in summary.json"]
    return lines
