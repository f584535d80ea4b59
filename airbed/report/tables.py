"""The report's figures and tables, as text."""

import math
import zipfile
from collections import Counter, defaultdict
from contextlib import suppress
from statistics import median
from typing import NamedTuple

from airbed.config.scenario_io import tables_of
from airbed.report.chart import cut, percent
from airbed.report.run import ReportedRun
from airbed.results.metrics import DATA_COLUMNS, METRICS, SUM_RATE, Metric, data_tables, scaling_in_words
from airlink.events import IncidentCount, PhaseClosed
from airlink.incidents import IncidentKind
from airlink.names import listing, node_order, spans

_MOST_ROWS = 16
_UNKNOWN = "–"
_INCIDENTS = {IncidentKind.MISS: "Missed", IncidentKind.REFUSAL: "Refused", IncidentKind.LOST: "Lost"}


class Table(NamedTuple):
    title: str
    head: list[str]
    rows: list[list[str]]
    note: str = ""


def headlines(run: ReportedRun) -> dict[str, tuple[str, str]]:
    """Each figure with its small print. A run that was killed has no summary, so some are unknown."""
    figures = {
        metric.label: _headline(run, metric)
        for metric in (SUM_RATE, *METRICS)
        if metric.label and (metric.name in run.metrics or metric.role)
    }
    ms = run.summary.iteration_ms
    batch = min(run.summary.batch, len(run.drops))
    timing = "Time per iteration" if batch == 1 else f"Iteration of {batch} drops"
    return figures | {timing: (_UNKNOWN if ms is None else f"{ms:.1f} ms", "")}


def _headline(run: ReportedRun, metric: Metric) -> tuple[str, str]:
    if (value := run.metrics.get(metric.name)) is None:
        return _UNKNOWN, ""
    if metric.role:
        return percent(value), scaling_in_words(run.metrics, metric.role) if value and run.enforced else ""
    if metric.score and (total := run.drops.interval(metric.score)) and not math.isnan(total.high):
        by_drop = "drop" in metric.score.gathering.axes
        count = run.setups if by_drop else len(run.arrays[metric.score.name])
        samples = "drops" if by_drop and count == len(run.drops) else f"{run.drops.setup_noun}s"
        return metric.text(value), f"± {total.high - total.mean:{metric.digits}} (95%, {count} {samples})"
    if metric.score and run.scenario.channel.file and len(run.drops) > 1:
        why = "the drops are of one scene" if "scene" in run.arrays else "the run did not keep its scenes"
        return metric.text(value), f"no interval: {why}"
    return metric.text(value), ""


def differences(runs: list[ReportedRun]) -> Table:
    """The scenario keys on which the runs disagree."""
    flat = [_flat(run) for run in runs]
    keys = [key for key in {k: 0 for one in flat for k in one} if len({one.get(key) for one in flat}) > 1]
    rows = [
        [run.name, *(cut(one.get(key, _UNKNOWN), 200) for key in keys)]
        for run, one in zip(runs, flat, strict=True)
    ]
    note = "The seeds differ, so the runs did not see the same draws." if "run.seed" in keys else ""
    return Table("What differs", ["Run", *keys], rows if keys else [], note)


def _flat(run: ReportedRun) -> dict[str, str]:
    flat = {
        f"{name}.{key}": str(value)
        for name, table in tables_of(run.scenario).items()
        if isinstance(table, dict)
        for key, value in table.items()
    }
    del flat["training.scheme"]  # the table of runs has it
    return flat | {"fault": " ".join(run.scenario.fault) or "none"}


def phases(run: ReportedRun) -> Table:
    by_name: dict[str, list[PhaseClosed]] = defaultdict(list)
    for phase in run.phases:
        by_name[phase.phase].append(phase)
    radio = {phase.name: phase for phase in run.summary.phases or ()}
    rows = []
    for name, all_of in by_name.items():
        worst = max(all_of, key=lambda phase: phase.ms)
        last = Counter(phase.slowest for phase in all_of if phase.slowest).most_common(1)
        sent = radio[name].transmissions if name in radio else 0
        rows.append(
            [
                name,
                f"{median(phase.ms for phase in all_of):.1f} ms",
                f"{worst.ms:.1f} ms, at iteration {worst.iteration}",
                f"{last[0][0]}, {last[0][1]} of {len(all_of)} times" if last else _UNKNOWN,
                percent(radio[name].over_limit / sent) if sent else _UNKNOWN,
            ]
        )
    return Table("Phases", ["Phase", "Median", "Longest", "Most often last", "Over the power limit"], rows)


def faults(run: ReportedRun) -> Table:
    rows = [
        [fault.spec, listing(fault.nodes, 4), spans(list(range(fault.first, fault.last + 1)))]
        for fault in run.summary.faults
    ]
    return Table("Faults injected", ["Fault", "Nodes", "Iterations"], rows)


def incidents(run: ReportedRun) -> Table:
    """A row for each cause, the commonest first."""
    causes: dict[tuple[str, str], list[IncidentCount]] = defaultdict(list)
    for one in run.incidents(*_INCIDENTS):
        causes[_INCIDENTS[one.what], one.why].append(one)
    rows = [
        [
            f"{what}: {why}",
            listing(sorted({one.node for one in group}, key=node_order), 4),
            ", ".join(dict.fromkeys(one.phase for one in group)),
            spans(sorted({iteration for one in group for iteration in one.iterations})),
            str(sum(one.count for one in group)),
        ]
        for (what, why), group in causes.items()
    ]
    rows.sort(key=lambda row: -int(row[-1]))
    note = f"{len(rows) - _MOST_ROWS} more causes are in summary.json." if rows[_MOST_ROWS:] else ""
    return Table("Incidents", ["What", "Nodes", "Phases", "Iterations", "Count"], rows[:_MOST_ROWS], note)


def data_phases(run: ReportedRun) -> list[Table]:
    notes = [f"The {_MOST_ROWS} weakest UEs."] if len(run.streams) > _MOST_ROWS else []
    if max(run.streams) > 1:
        notes += ["A UE's SINR is the one at which a single stream would carry the rate of all its streams."]
    return [
        Table(f"{title} phase", ["UE", *DATA_COLUMNS], rows, " ".join(notes))
        for title, rows in data_tables(run.arrays, _MOST_ROWS)
    ]


def traces(run: ReportedRun) -> Table:
    """Their names alone, since the arrays can be large."""
    nodes: dict[str, list[str]] = defaultdict(list)
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(run.folder / "traces.npz") as archive:
        for entry in archive.namelist():
            node, _, name = entry.removesuffix(".npy").partition("/")
            nodes[name].append(node)
    rows = [[name, listing(sorted(some, key=node_order), 4)] for name, some in nodes.items()]
    more = f" {len(rows) - _MOST_ROWS} more are not listed." if len(rows) > _MOST_ROWS else ""
    return Table("Traces", ["Name", "Nodes"], rows[:_MOST_ROWS], f"Their values are in Result.traces.{more}")
