"""What goes on the page, and in which order."""

from pathlib import Path
from typing import Any

from airbed.config.bill import inequality
from airbed.config.channel_files import counted
from airbed.config.scenario_io import dump_scenario
from airbed.display.claims import wall_in_words
from airbed.report import network, rates, tables, timeline
from airbed.report.commands import commands
from airbed.report.run import ReportedRun
from airbed.results.intervals import repeats_its_draws
from airbed.results.metrics import METRICS, WEAKEST_UE
from airbed.results.reading import reading
from airlink.names import BS, UE
from airlink.version import VERSION


def page(runs: list[ReportedRun]) -> dict[str, Any]:
    """The template's variables."""
    sections = []
    for run in runs:
        with reading(run.result.folder / "summary.json"):
            sections.append(_section(run))
    return {"version": VERSION, "sections": sections, "comparison": _comparison(runs) if runs[1:] else None}


def _comparison(runs: list[ReportedRun]) -> dict[str, Any]:
    charts = [rates.convergence(runs), rates.distribution(runs), timeline.run_traffic(runs)]
    shown = [metric for metric in METRICS if metric.compared or metric is WEAKEST_UE]
    return {
        "columns": [metric.label for metric in shown if any(metric.name in run.metrics for run in runs)],
        "charts": list(filter(None, charts)),
        "differences": tables.differences(runs),
        "unequal": inequality([bill for run in runs if (bill := run.summary.bill)]),
    }


def _section(run: ReportedRun) -> dict[str, Any]:
    summary = run.summary
    on_map = network.network_map(run)
    charts = [
        *([*rates.timeline(run), on_map] if run.live else [on_map, rates.convergence([run])]),
        *(rates.distribution([run]), timeline.phase_traffic(run)),
        *(network.powers(run, BS), network.powers(run, UE), timeline.durations(run), timeline.misses(run)),
    ]
    channel = run.result.scenario.channel
    alerts = [summary.error, *summary.warnings, _one_pattern(run)]
    gaps = []
    if summary.positions is None:
        gaps.append("The map, the faults and the incidents are known only when a run ends.")
    elif not on_map and (isinstance(channel.pick_bs, int) or isinstance(channel.pick_ues, int)):
        gaps.append("There is no map, because each drop picks other nodes from the channel file.")
    elif not on_map:
        given = "set-ups" if channel.setups else "channel file"
        gaps.append(f"For a map, give network.bs_positions and network.ue_positions with the {given}.")
    if not run.phases:
        gaps.append("There is no timeline, because events.jsonl holds no phase.")
    return {
        "run": run,
        "about": _about(run),
        "headlines": tables.headlines(run),
        "wall": "not recorded" if summary.wall is None else wall_in_words(summary.wall),
        "conditions": _conditions(run),
        "alerts": list(filter(None, alerts)),
        "charts": list(filter(None, charts)),
        "gaps": gaps,
        "tables": [
            *(table(run) for table in (tables.phases, tables.faults, tables.incidents)),
            *tables.data_phases(run),
            tables.traces(run),
        ],
        "commands": commands(run.result),
        "scenario": dump_scenario(run.result.scenario),
    }


def _about(run: ReportedRun) -> str:
    network = run.result.scenario.network
    drops = counted(run.summary.drops, "drop")
    if len(run.drops) != run.summary.drops:
        drops = f"{len(run.drops)} of {drops}"
    sizes = counted(network.bs, "BS"), counted(network.ues, "UE"), counted(run.iterations, "iteration")
    return ", ".join([*sizes, drops, f"on the {run.summary.backend} back end"])


def _conditions(run: ReportedRun) -> list[str]:
    """What sets the run's rates apart from those of the paper's kind of network."""
    scenario = run.result.scenario
    sentences = []
    if scenario.score.uplink:
        sentences.append("A figure is the downlink's, unless it says otherwise.")
    if run.live:
        sentences.append("It ran under the live view, where faults and the end can be chosen by hand.")
    if max(run.streams) > 1:
        sentences.append(f"The UEs have {sum(run.streams)} streams, and a UE's rate is the sum over its own.")
    if F := scenario.ofdm.subcarriers:
        spread_ns = scenario.ofdm.delay_spread_ns
        sentences.append(
            f"A rate is the mean over {counted(F, 'subcarrier')}, {scenario.ofdm.spacing_khz:g} kHz apart"
            + (f", with a delay spread of {spread_ns:g} ns." if spread_ns else ".")
        )
    if errors := scenario.radio.model_dump(exclude_defaults=True):
        listed = ", ".join(f"{key} = {value:g}" for key, value in errors.items())
        sentences.append(f"The radios are not ideal: {listed}.")
    if scenario.training.csi == "perfect":
        perfect = "Training" if scenario.ofdm.band > 1 else "Channel state is perfect: training"
        sentences.append(f"{perfect} has no noise.")
    if scenario.training.pilots == "reuse":
        sentences.append(f"The UEs share {scenario.training.pilot_length} pilots.")
    if scenario.channel.setups:
        sentences.append(f"The set-ups come from {Path(scenario.channel.setups).name}.")
    if run.realisations > 1:
        shared = "their statistics" if scenario.channel.setups else "positions and shadowing"
        sentences.append(f"The drops come in set-ups of {run.realisations}, which share {shared}.")
    for noun, pick in (("BSs", scenario.channel.pick_bs), ("UEs", scenario.channel.pick_ues)):
        if pick is not None:
            when = "afresh for each drop" if isinstance(pick, int) else "by a list"
            sentences.append(f"The {noun} are picked from the channel file {when}, and numbered from 0.")
    return sentences


def _one_pattern(run: ReportedRun) -> str:
    specs = [spec for spec in run.result.scenario.fault if repeats_its_draws(spec)]
    if not specs or run.setups < 2:
        return ""
    return (
        f"Every drop has the same losses and delays from {' and '.join(specs)}, so the confidence interval "
        "leaves their randomness out. Add independent=true to draw them afresh."
    )
