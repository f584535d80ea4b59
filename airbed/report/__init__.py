"""The HTML report: one offline page, built from run folders alone. docs/report.md describes it."""

import os
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from airbed.config.bill import inequality
from airbed.config.channel_files import counted
from airbed.config.scenario_io import dump_scenario, setting
from airbed.display import console
from airbed.display.claims import wall_in_words
from airbed.report import distributions, network, network_time, rates, tables, testbed_time
from airbed.report.run import ReportedRun, open_runs
from airbed.results.intervals import repeats_its_draws
from airbed.results.origin import origin_to_resume
from airbed.results.reading import read_upgraded, reading
from airbed.upgrade.folders import CONTAINERS
from airbed.upgrade.scenarios import retired_in
from airlink.errors import BadInput
from airlink.host.files import atomic, refuse_to_overwrite
from airlink.names import BS, CONTAINER, UE
from airlink.scores import LEAST_REALISATIONS
from airlink.version import VERSION
from orchestrator.docker.topology import PROJECT, RUNS, WORK

# How the pages of every release begin and end.
_HEAD = re.compile(rb'\s*<!DOCTYPE html>\n<html lang="en">\n<head>\n(<meta .*\n)+<title>Airbed: ')
_FOOT = re.compile(rb"<footer>Written by Airbed [^<]+</footer>\n</body>\n</html>\s*\Z")


def write_report(folder: Path) -> Path:
    """Write report.html into a run folder, and return its path."""
    return write_page([folder], folder / "report.html")


def write_report_or_warn(folder: Path) -> None:
    """For a run or an audit. Its results are on disk by now, and no trouble with their report may fail it."""
    try:
        write_report(folder)
    except Exception as error:
        console.say(f"Warning: report.html was not written: {error}")


def write_page(folders: Sequence[Path], path: Path, force: bool = False) -> Path:
    """Write the report of one run, or a comparison of several."""
    its_own_file = [folder / "report.html" for folder in folders] == [path]
    refuse_to_overwrite(path, _is_page, "a report", force or its_own_file)
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    runs = open_runs(folders)
    sections = []
    for run in runs:
        with reading(run.folder / "summary.json"):
            sections.append(_section(run))
    comparison = _comparison(runs) if runs[1:] else None
    template = templates.get_template("page.html.j2")
    text = template.render(version=VERSION, sections=sections, comparison=comparison)
    with atomic(path) as file:
        file.write(text.encode(errors="backslashreplace"))  # a path need not be UTF-8
    return path


def _is_page(path: Path) -> bool:
    page = path.read_bytes()
    return bool(_HEAD.match(page) and _FOOT.search(page))


def _comparison(runs: list[ReportedRun]) -> dict[str, Any]:
    charts = [*rates.convergence(runs), *distributions.charts(runs), *network_time.rate_by_time(runs)]
    charts += filter(None, [network.run_traffic(runs)])
    return {
        "columns": tables.columns(runs),
        "prelogs": {run.prelog for run in runs},
        "charts": charts,
        "differences": tables.differences(runs),
        "unequal": inequality([bill for run in runs if (bill := run.summary.bill)]),
    }


def _section(run: ReportedRun) -> dict[str, Any]:
    summary = run.summary
    on_map = network.network_map(run)
    charts = [
        *([*rates.timeline(run), on_map] if run.live else [on_map, *rates.convergence([run])]),
        *(*distributions.charts([run]), network.phase_traffic(run)),
        *(network.powers(run, BS), network.powers(run, UE), network.misses(run)),
    ]
    channel = run.scenario.channel
    alerts = [summary.error, *summary.warnings]
    if run.setups > 1 and (specs := " and ".join(filter(repeats_its_draws, run.scenario.fault))):
        alerts.append(
            f"Every drop has the same losses and delays from {specs}, so the confidence interval "
            "is for that one pattern. Without independent=false, each drop has its own."
        )
    gaps = []
    if summary.positions is None:
        gaps.append("The map, the faults and the incidents are known only when a run ends.")
    elif not on_map and (isinstance(channel.pick_bs, int) or isinstance(channel.pick_ues, int)):
        gaps.append("There is no map, because each drop picks other nodes from the channel file.")
    elif not on_map:
        given = "set-ups" if channel.setups else "channel file"
        gaps.append(f"For a map, give network.bs_positions and network.ue_positions with the {given}.")
    if 1 < channel.realisations < LEAST_REALISATIONS and not retired_in(run.scenario):
        gaps.append(f"There is no hardening bound: it needs {LEAST_REALISATIONS} realisations or more.")
    if not run.phases:
        gaps.append("Traffic and each iteration's time are not shown, because events.jsonl holds no phase.")
    return {
        "run": run,
        "about": _about(run),
        "description": "" if summary.scheme_summary in run.style.label else summary.scheme_summary,
        "headlines": tables.headlines(run),
        "wall": "not recorded" if summary.wall is None else wall_in_words(summary.wall),
        "conditions": _conditions(run),
        "alerts": list(filter(None, alerts)),
        "charts": list(filter(None, charts)),
        "gaps": gaps,
        "tables": [
            *(table(run) for table in (tables.faults, tables.incidents)),
            *tables.data_phases(run),
            tables.traces(run),
        ],
        "network_time": network_time.in_words(run),
        "by_time": network_time.rate_by_time([run]),
        "testbed": testbed_time.part(run),
        "commands": _commands(run),
        "scenario": dump_scenario(run.scenario),
    }


def _about(run: ReportedRun) -> str:
    network = run.scenario.network
    drops = counted(run.summary.drops, "drop")
    if len(run.drops) != run.summary.drops:
        drops = f"{len(run.drops)} of {drops}"
    sizes = counted(network.bs, "BS"), counted(network.ues, "UE"), counted(run.iterations, "iteration")
    return ", ".join([*sizes, drops, f"on the {run.summary.backend} back end"])


def _conditions(run: ReportedRun) -> list[str]:
    """What sets the run's rates apart from those of the paper's kind of network."""
    scenario = run.scenario
    sentences = []
    if run.drops.no_downlink:
        sentences.append("The scheme is for the uplink alone: its downlink has no rate.")
    elif scenario.score.uplink:
        sentences.append("A figure is the downlink's, unless it says otherwise.")
    if run.prelog != 1:
        sentences.append(f"Every rate and throughput here includes a pre-log factor of {run.prelog:g}.")
    if any(score.asked_by == "nr" for score in run.scores):
        sentences.append(f"NR throughput is for {scenario.score.bandwidth_mhz:g} MHz.")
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


def _commands(run: ReportedRun) -> dict[str, str]:
    """The commands that the page offers. They are for the host, also where a container wrote the run."""
    folder = run.folder
    project = ""  # where the Compose file lies on the host, if that is known
    with suppress(BadInput):  # the audit tells of a damaged file
        project = str((read_upgraded(folder / "containers.json", CONTAINERS) or {}).get("project_folder", ""))
    in_stack = folder.is_relative_to(RUNS) and CONTAINER in (run.summary.wall or ())
    backend = []
    channels = []
    note = ""
    if project or in_stack:
        backend = ["--backend", "processes"]
        note = "The nodes ran in containers. These commands are for the host, and make each node a process."
        note += "" if project else " Run them in the folder of the stack or the Compose file."
        if in_stack:
            folder = Path(project, folder.relative_to(WORK))
        channel = run.scenario.channel
        if (file := Path(channel.input_file or "")).is_relative_to(PROJECT):
            on_host = str(Path(project, file.relative_to(PROJECT)))
            channels = ["--set", setting(f"channel.{channel.input_key}", on_host)]
    resume = ""  # it stays empty if the host cannot complete the run
    with suppress(BadInput):
        origin_to_resume(run.folder)
        resume = "" if channels else _line("run", "--resume", folder, *backend)
    repeat = _line("run", folder / "scenario.toml", *backend, *channels)
    return {"repeat": repeat, "resume": resume, "audit": _line("audit", folder), "note": note}


def _line(*arguments: str | Path) -> str:
    return " ".join(_quoted(str(word)) for word in ("airbed", *arguments))


def _quoted(word: str) -> str:
    """A page cannot show every byte of a path, and a browser changes some. The shell's $'…' spells them."""
    if word.isprintable():
        return shlex.quote(word)
    spelt = (c if c.isprintable() and c not in "'\\" else _octal(c) for c in word)
    return f"$'{''.join(spelt)}'"


def _octal(character: str) -> str:
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(character))
