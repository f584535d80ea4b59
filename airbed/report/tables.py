"""The report's figures and tables, as text."""

import zipfile
from collections import Counter, defaultdict
from contextlib import suppress
from statistics import median
from typing import Any, NamedTuple

from airbed.config.scenario_io import tables_of
from airbed.report.chart import cut, percent
from airbed.report.run import Phase, Run
from airbed.results.data_table import HEAD, data_tables
from airlink.incidents import IncidentKind
from airlink.names import BS, UE, listing, node_order, spans
from airlink.scores import RATES, Score

_MOST_ROWS = 16
_UNKNOWN = "–"
_INCIDENTS = {IncidentKind.MISS: "Missed", IncidentKind.REFUSAL: "Refused", IncidentKind.LOST: "Lost"}


class Table(NamedTuple):
    title: str
    head: list[str]
    rows: list[list[str]]
    note: str = ""


def headlines(run: Run) -> dict[str, tuple[str, str]]:
    """Each figure with its small print. A run that was killed has no summary, so some are unknown."""
    result = run.result
    summary = run.summary
    ms = summary.get("iteration_ms")
    batch = min(summary.get("batch", 1), len(result.drop))
    timing = "Time per iteration" if batch == 1 else f"Iteration of {batch} drops"
    figures = {
        RATES.label: _with_interval(run, RATES),
        "At the start": (f"{result.sum_rate_curve[0]:.1f} bps/Hz", ""),
        "Weakest UE": (f"{result.rates[:, -1].min(axis=1).mean():.1f} bps/Hz", ""),
    }
    figures |= {score.label: _with_interval(run, score) for score in run.further_scores}
    if result.uplink_rates is not None:
        figures["Weakest UE, uplink"] = (f"{result.uplink_rates[:, -1].min(axis=1).mean():.1f} bps/Hz", "")
    if "effective_sum_rate" in summary:
        figures["Less training overhead"] = (f"{summary['effective_sum_rate']:.1f} bps/Hz", "")
    for role in (UE, BS):
        share = summary.get(f"{role}_over_limit")
        scaled = "scaled down to it" if share and run.enforced else ""
        figures[f"Over the {role.upper()} limit"] = (_UNKNOWN if share is None else percent(share), scaled)
    return figures | {timing: (_UNKNOWN if ms is None else f"{ms:.1f} ms", "")}


def _with_interval(run: Run, score: Score) -> tuple[str, str]:
    total, count = run.total(score)
    samples = "drops" if run.realisations == 1 else "set-ups"
    interval = f"± {total.high - total.mean:{score.digits}} (95%, {count} {samples})" if count > 1 else ""
    return score.text(total.mean), interval


def differences(runs: list[Run]) -> Table:
    """The scenario keys on which the runs disagree."""
    flat = [_flat(run) for run in runs]
    keys = [key for key in {k: 0 for one in flat for k in one} if len({one.get(key) for one in flat}) > 1]
    rows = [
        [run.name, *(cut(one.get(key, _UNKNOWN), 200) for key in keys)]
        for run, one in zip(runs, flat, strict=True)
    ]
    note = "The seeds differ, so the runs did not see the same draws." * ("run.seed" in keys)
    return Table("What differs", ["Run", *keys], rows if keys else [], note)


def _flat(run: Run) -> dict[str, str]:
    tables = tables_of(run.result.scenario)
    flat = {
        f"{name}.{key}": str(value)
        for name, table in tables.items()
        if isinstance(table, dict)
        for key, value in table.items()
    }
    del flat["training.scheme"]  # the table of runs has it
    return flat | {"fault": " ".join(run.result.scenario.fault) or "none"}


def phases(run: Run) -> Table:
    by_name: dict[str, list[Phase]] = defaultdict(list)
    for phase in run.phases:
        by_name[phase.name].append(phase)
    radio = {phase["name"]: phase for phase in run.summary.get("phases", ())}
    rows = []
    for name, all_of in by_name.items():
        worst = max(all_of, key=lambda phase: phase.ms)
        last = Counter(phase.slowest for phase in all_of if phase.slowest).most_common(1)
        sent = radio.get(name, {}).get("transmissions")
        rows.append(
            [
                name,
                f"{median(phase.ms for phase in all_of):.1f} ms",
                f"{worst.ms:.1f} ms, at iteration {worst.iteration}",
                f"{last[0][0]}, {last[0][1]} of {len(all_of)} times" if last else _UNKNOWN,
                percent(radio[name]["over_limit"] / sent) if sent else _UNKNOWN,
            ]
        )
    return Table("Phases", ["Phase", "Median", "Longest", "Most often last", "Over the power limit"], rows)


def faults(run: Run) -> Table:
    rows = [
        [fault["spec"], listing(fault["nodes"], 4), spans(list(range(fault["first"], fault["last"] + 1)))]
        for fault in run.summary.get("faults", ())
    ]
    return Table("Faults injected", ["Fault", "Nodes", "Iterations"], rows)


def incidents(run: Run) -> Table:
    """A row for each cause, the commonest first."""
    causes: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    for one in run.incidents(*_INCIDENTS):
        causes[_INCIDENTS[one["what"]], one["why"]].append(one)
    rows = [
        [
            f"{what}: {why}",
            listing(sorted({one["node"] for one in group}, key=node_order), 4),
            ", ".join(dict.fromkeys(one["phase"] for one in group)),
            spans(sorted({iteration for one in group for iteration in one["iterations"]})),
            str(sum(one["count"] for one in group)),
        ]
        for (what, why), group in causes.items()
    ]
    rows.sort(key=lambda row: -int(row[-1]))
    note = f"{len(rows) - _MOST_ROWS} more causes are in summary.json." * (len(rows) > _MOST_ROWS)
    return Table("Incidents", ["What", "Nodes", "Phases", "Iterations", "Count"], rows[:_MOST_ROWS], note)


def data_phases(run: Run) -> list[Table]:
    notes = [f"The {_MOST_ROWS} weakest UEs."] if len(run.streams) > _MOST_ROWS else []
    if max(run.streams) > 1:
        notes.append(
            "A UE's SINR is the one at which a single stream would carry the rate of all its streams."
        )
    return [
        Table(f"{title} phase", ["UE", *HEAD], rows, " ".join(notes))
        for title, rows in data_tables(vars(run.result), _MOST_ROWS)
    ]


def traces(run: Run) -> Table:
    """Their names alone, since the arrays can be large."""
    nodes: dict[str, list[str]] = defaultdict(list)
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(run.result.folder / "traces.npz") as archive:
        for entry in archive.namelist():
            node, _, name = entry.removesuffix(".npy").partition("/")
            nodes[name].append(node)
    rows = [[name, listing(sorted(some, key=node_order), 4)] for name, some in nodes.items()]
    more = f" {len(rows) - _MOST_ROWS} more are not listed." if len(rows) > _MOST_ROWS else ""
    return Table("Traces", ["Name", "Nodes"], rows[:_MOST_ROWS], f"Their values are in Result.traces.{more}")
