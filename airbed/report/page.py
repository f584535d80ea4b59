"""What goes on the page, and in which order."""

import shlex
from typing import Any

from airbed.config.scenario_io import dump_scenario
from airbed.report import network, rates, tables, timeline
from airbed.report.run import Run
from airbed.results.reading import reading
from airlink.names import BS, UE
from airlink.version import VERSION


def page(runs: list[Run]) -> dict[str, Any]:
    """The template's variables."""
    sections = []
    for run in runs:
        with reading(run.result.folder / "summary.json"):
            sections.append(_section(run))
    return {"version": VERSION, "sections": sections, "comparison": _comparison(runs) if runs[1:] else None}


def _comparison(runs: list[Run]) -> dict[str, Any]:
    charts = [rates.convergence(runs), rates.distribution(runs), timeline.run_traffic(runs)]
    return {"charts": list(filter(None, charts)), "differences": tables.differences(runs)}


def _section(run: Run) -> dict[str, Any]:
    folder, summary = run.result.folder, run.summary
    on_map = network.network_map(run)
    charts = [
        *(on_map, rates.convergence([run]), rates.distribution([run]), timeline.phase_traffic(run)),
        *(network.powers(run, BS), network.powers(run, UE), timeline.durations(run), timeline.misses(run)),
    ]
    gaps = []
    if "positions" not in summary:
        gaps.append("The map, the faults and the incidents are known only when a run ends.")
    elif not on_map:
        gaps.append("For a map, give network.bs_positions and network.ue_positions with the channel file.")
    if not run.phases:
        gaps.append("There is no timeline, because events.jsonl holds no phase.")
    return {
        "run": run,
        "about": _about(run),
        "headlines": tables.headlines(run),
        "audit_word": tables.audit_word(run),
        "alerts": list(filter(None, [summary.get("error"), *summary.get("warnings", ())])),
        "charts": list(filter(None, charts)),
        "gaps": gaps,
        "tables": [tables.phases(run), tables.faults(run), tables.incidents(run), tables.data_phase(run)],
        "repeat": shlex.join(["airbed", "run", str(folder / "scenario.toml")]),
        "resume": shlex.join(["airbed", "run", "--resume", str(folder)]),
        "audit_command": shlex.join(["airbed", "audit", str(folder)]),
        "scenario": dump_scenario(run.result.scenario),
    }


def _about(run: Run) -> str:
    result, summary = run.result, run.summary
    finished, wanted = len(result.drop), summary["drops"]
    counts = {
        "BS": result.scenario.network.bs,
        "UE": result.scenario.network.ues,
        "iteration": run.iterations,
    }
    words = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
    words.append(f"{finished} of " * (finished != wanted) + f"{wanted} drop{'s' * (wanted != 1)}")
    return ", ".join([*words, f"on the {summary['backend']} back end"])
