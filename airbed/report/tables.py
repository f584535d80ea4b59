"""The report's figures and tables, as text."""

import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from airbed.config.scenario_io import tables_of
from airbed.report.chart import cut, percent
from airbed.report.run import ReportedRun
from airbed.results.metrics import (
    AT_THE_START,
    DATA_COLUMNS,
    ELAPSED,
    METRICS,
    SUM_RATE,
    TIME_TO_90,
    WEAKEST_UE,
    Metric,
    data_tables,
    scaling_in_words,
)
from airbed.results.reading import PlannedFault, read_origin
from airlink.errors import BadInput
from airlink.events import IncidentCount
from airlink.incidents import IncidentKind
from airlink.names import listing, node_order, spans

_MOST_ROWS = 16
_MOST_FAULTS = 500
_MOST_COLUMNS = 6
UNKNOWN = "–"
_INCIDENTS = {IncidentKind.MISS: "Missed", IncidentKind.REFUSAL: "Refused", IncidentKind.LOST: "Lost"}


class Segment(NamedTuple):
    """Of a bar in a table."""

    column: str
    colour: str
    percent: float  # of the full width


class Table(NamedTuple):
    title: str
    head: list[str]
    rows: list[list[str]]
    note: str = ""
    bars: Sequence[list[Segment]] = ()  # for each row, if it has any


def stacked_bars(rows: list[dict[str, float]], colours: dict[str, str]) -> list[list[Segment]]:
    """From each row's values by column. The longest bar has the full width."""
    longest = max((sum(row.values()) for row in rows), default=0.0) or 1.0
    return [
        [Segment(column, colours[column], round(100 * value / longest, 1)) for column, value in row.items()]
        for row in rows
    ]


def headlines(run: ReportedRun) -> dict[str, tuple[str, str]]:
    """Each figure with its small print. A run that was killed has no summary, so some are unknown."""
    figures = {metric.label: _headline(run, metric) for metric in _shown(run)}
    ms = run.timing.iteration_ms.median if run.timing else run.summary.iteration_ms
    timing = "Time per iteration" if run.batch == 1 else f"Iteration of {run.batch} drops"
    return figures | {timing: (UNKNOWN, "") if ms is None else (f"{ms:.1f} ms", "in the testbed")}


def _shown(run: ReportedRun) -> list[Metric]:
    shown = [metric for metric in run.drops.shown_metrics if metric.name in run.metrics or metric.role]
    if AT_THE_START in shown:  # behind another lead, it would seem to be that one's start
        shown.remove(AT_THE_START)
        shown.insert(shown.index(SUM_RATE) + 1, AT_THE_START)
    return [metric for metric in shown if metric is not TIME_TO_90]


def columns(runs: list[ReportedRun]) -> list[list[str]]:
    """The headlines of a comparison, every run's lead first, in tables that fit the page."""
    uplink_leads = any(run.drops.leading_curve.uplink for run in runs)
    others = [WEAKEST_UE.name, ELAPSED.name, *[f"uplink_{WEAKEST_UE.name}"] * uplink_leads]
    known = [metric for run in runs for metric in _shown(run) if metric.name in run.metrics]
    leads = [metric for run in runs for metric in known if metric.score == run.drops.lead]
    scores = sorted((metric for metric in known if metric.score), key=lambda metric: metric not in METRICS)
    rest = [metric for metric in METRICS if metric in known and (metric.role or metric.name in others)]
    labels = list(dict.fromkeys(metric.label for metric in (*leads, *scores, *rest)))
    first = 5 if len(labels) <= 5 else 3  # that table also has the schemes, the bills and the audits
    return [
        labels[:first],
        *(labels[at : at + _MOST_COLUMNS] for at in range(first, len(labels), _MOST_COLUMNS)),
    ]


def _headline(run: ReportedRun, metric: Metric) -> tuple[str, str]:
    if (value := run.metrics.get(metric.name)) is None:
        return UNKNOWN, ""
    if metric is ELAPSED and value and (to_90_s := run.metrics.get(TIME_TO_90.name)) is not None:
        words = (
            f"{TIME_TO_90.text(to_90_s)} to 90% of the rate" if to_90_s else "it starts above 90% of its rate"
        )
        return metric.text(value), words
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
        [run.name, *(cut(one.get(key, UNKNOWN), 200) for key in keys)]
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
    return flat | {"score.extra": _extra_scores(run), "fault": " ".join(run.scenario.fault) or "none"}


def _extra_scores(run: ReportedRun) -> str:
    """A file is known by its name and its text's SHA-256, as each run's copy has a path of its own."""
    digests: dict[str, str] = {}
    with suppress(BadInput):  # the audit tells of a damaged file
        digests = read_origin(run.folder).scores
    names = sorted({Path(entry).name for entry in run.scenario.score.extra or ()})
    known = (
        f"{name} ({digests.get(name, 'unknown')[:12]})" if name.endswith(".py") else name for name in names
    )
    return ", ".join(known) or "none"


def faults(run: ReportedRun) -> Table:
    rows = [
        [fault.spec, _taken(fault), spans(list(range(fault.first, fault.last + 1)))]
        for fault in run.summary.faults[:_MOST_FAULTS]
    ]
    rest = len(run.summary.faults) - len(rows)
    note = f"{rest:,} more faults are in summary.json." if rest else ""
    return Table("Faults injected", ["Fault", "Nodes", "Iterations"], rows, note)


def _taken(fault: PlannedFault) -> str:
    """A share of `drop` or `delay` lists all the nodes from which it is drawn."""
    by_lot = re.match(r"(drop|delay):[^@]*%", fault.spec.replace(" ", "").lower())
    return "drawn from " * bool(by_lot) + listing(fault.nodes, 4)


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
        if title != "Data" or not run.drops.no_downlink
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
