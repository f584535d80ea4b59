"""How a run begins: where its folder goes, what may give way to it there, and its origin.json.

By that file, a run is resumed only by the release, and with the scheme and channels, that it began with.
"""

import hashlib
import json
import os
import re
import shlex
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from airbed.config.channel_files import other_files
from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, INPUT_KEYS, SECTIONS
from airbed.config.scenario_io import read_stored
from airbed.config.scores import COPIES
from airbed.results.reading import ORIGIN, TIMES, Origin, read_events, read_origin, to_json
from airlink.errors import BadInput
from airlink.events import Started
from airlink.host.files import (
    cannot_write,
    cause_and_remedy,
    draft_of,
    refuse_to_overwrite,
    remove_drafts,
    write_text,
)
from airlink.values import is_unicode
from airlink.version import VERSION
from nodes.loading import catalogue

SETUPS = "setups.npz"  # the arrays that `airbed.run` was given
OF_AN_ENDED_RUN = ("audit.json", "summary.json", "results.npz", "state.npz", "traces.npz", "report.html")
_SCHEME = ("scheme.py", "scheme.files")
# They are removed in this order, so a folder that is half cleared cannot be resumed, and is still a run's.
OF_A_RUN = (
    *("scenario.toml", *_SCHEME, COPIES, SETUPS, *OF_AN_ENDED_RUN, TIMES),
    *("containers.json", "recording", "parts", "logs", "events.jsonl", ORIGIN),
)
_RUNS = Path("runs")
_TIME = re.compile(r"\d{8}-\d{6}(-\d+)?")
_WHAT = {
    "scheme": "The scheme or one of its modules or data files",
    "modules": "A module that the scheme imports from Python's search path",
    "scores": "A score of score.extra",
    "channel_file": "The channel file",
    "motion": "channel.motion",
}


def cannot_make(folder: Path, error: OSError) -> BadInput:
    why = cause_and_remedy(folder, error, "choose another --out")
    return BadInput(f"Cannot make the folder {folder}: {why}")


def make_folder(out: Path | None, force: bool) -> Path:
    """`out`, or else runs/<time> with a runs/latest link."""
    check_name(out or _RUNS)
    try:
        if out:
            out.mkdir(parents=True, exist_ok=True)
        return out or _new_folder(_RUNS, force)
    except OSError as error:
        raise cannot_make(out or _RUNS, error) from None


def check_name(path: Path) -> None:
    """The air is told where the folder is, as text."""
    if not is_unicode(whole := os.path.realpath(path)):
        raise BadInput(f"The path {whole} has bytes that are not UTF-8. Rename it, or use another folder.")


def _new_folder(runs: Path, force: bool) -> Path:
    latest = runs / "latest"
    a_folder = latest.is_dir() and not latest.is_symlink()  # it stays, and there is no link
    if not (a_folder or (latest.is_symlink() and _TIME.fullmatch(str(latest.readlink())))):
        refuse_to_overwrite(latest, lambda _: False, "the link to the latest run", force)
    runs.mkdir(parents=True, exist_ok=True)
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for number in count(1):
        path = runs / (stamp if number == 1 else f"{stamp}-{number}")
        with suppress(FileExistsError):
            path.mkdir()
            break
    if not a_folder:
        with suppress(OSError):  # a file system without links
            remove_drafts(runs, latest.name.__eq__)
            link = draft_of(latest)
            link.symlink_to(path.name)
            link.replace(latest)
    return path


def make_room(path: Path, job: Job, force: bool) -> None:
    """Clear away a run that has no finished drop. Any other file needs --force, and a folder stays."""
    if any(path.glob("parts/drops-*.npz")):
        raise BadInput(f"{path} holds an unfinished run. Complete it with --resume, or choose another --out.")
    scenario = job.scenario
    names = [name for name in OF_A_RUN if name != SETUPS or job.request.setups_in_scratch]
    taken = [path / name for name in names if os.path.lexists(path / name)]
    inputs = [
        Path(file).resolve() for file in (scenario.channel.input_file, *other_files(job.channels)) if file
    ]
    own = _files_of_an_empty_run(path)
    for old in taken:
        if any(file.is_relative_to(path.resolve() / old.name) for file in inputs):
            raise BadInput(f"This would overwrite {old}, which the run is to read. Choose another --out.")
    foreign = [old for old in taken if old.name not in own]
    try:
        for old in foreign:
            refuse_to_overwrite(old, lambda _: False, "part of a run in this folder", force)
    except BadInput as error:
        others = ", ".join(one.name for one in foreign if one != old)
        raise BadInput(f"{error} Also in the way: {others}." if others else str(error)) from None
    for old in taken:
        try:
            (shutil.rmtree if old.is_dir() and not old.is_symlink() else os.unlink)(old)
        except OSError as error:
            raise cannot_write(old, error) from None


def _files_of_an_empty_run(path: Path) -> set[str]:
    """The names that are a run's, if one began in this folder and has left no results."""
    scenario = path / "scenario.toml"
    began = None
    with suppress(BadInput):
        began = read_origin(path) if (path / ORIGIN).exists() else None
    if began and not os.path.lexists(scenario):  # it was killed as it made the folder
        copied_scheme = began.scheme not in catalogue.BUILT_IN
        copied_setups = began.channel_file is not None
    elif (tables := read_stored(scenario)) and (began or _has_started(path)):  # else it is a user's copy
        copied_scheme = tables.get("training", {}).get("scheme") == "scheme.py"
        copied_setups = tables["channel"].get("setups") == SETUPS
    else:
        return set()
    others = {*(() if copied_scheme else _SCHEME), *(() if copied_setups else [SETUPS])}
    others |= set() if began and began.scores else {COPIES}
    return set() if (path / "results.npz").exists() else set(OF_A_RUN) - others


def _has_started(path: Path) -> bool:
    with suppress(BadInput):
        return isinstance(next(read_events(path), None), Started)
    return False


def _origin(job: Job) -> Origin:
    """Its `settings` are the keys that decide the numbers, but for those at their defaults."""
    plan = job.plan
    scenario = job.scenario
    tables = scenario.model_dump(mode="json", exclude_defaults=True)
    flat = {f"{name}.{key}": value for name in SECTIONS for key, value in tables.get(name, {}).items()}
    free = {"training.scheme", *INPUT_KEYS, "channel.motion", *(f"run.{key}" for key in EXECUTION_KEYS)}
    texts = {file.name: file.text for file in plan.air_settings.score_files}
    extra = [Path(entry).name for entry in flat.pop("score.extra", ())]
    return Origin(
        airbed=VERSION,
        scheme=plan.setup.scheme if plan.source.trusted else plan.source.identity,
        modules=plan.setup.modules,
        scores={name: hashlib.sha256(texts.get(name, "").encode()).hexdigest() for name in extra},
        channel_file=job.channels.digest if job.channels else None,
        motion=scenario.channel.motion if scenario.channel.speed_kmh else None,
        seed_drawn=plan.air_settings.seed_drawn,
        phases=[{"name": phase.name} for phase in plan.schedule.radio],
        settings={key: value for key, value in flat.items() if key not in free} | {"fault": scenario.fault},
    )


def write_origin(job: Job, folder: Path) -> None:
    write_text(folder / ORIGIN, json.dumps(to_json(_origin(job)), indent=1) + "\n")


def origin_to_resume(folder: Path) -> Origin:
    """Raises BadInput unless this release began the run."""
    began = read_origin(folder)
    if began.airbed != VERSION:
        raise BadInput(
            f"{folder} was begun by another release of Airbed, whose rates may differ, so it cannot be "
            "resumed. Its finished drops still open. Start it anew with: "
            f"airbed run {shlex.quote(str(folder / 'scenario.toml'))}"
        )
    return began


def resumed(job: Job, folder: Path) -> Job:
    """The job as it began. Raises BadInput if its results could not be joined with the folder's."""
    began = origin_to_resume(folder)
    now = _origin(job)
    names = _WHAT | ({"channel_file": "The file of set-ups"} if job.scenario.channel.setups else {})
    changed = [what for key, what in names.items() if getattr(began, key) != getattr(now, key)]
    for key in sorted({*began.settings, *now.settings}):
        if began.settings.get(key) != now.settings.get(key):
            changed.append(f"{key} in scenario.toml")
    if changed:
        raise BadInput(
            f"{changed[0]} has changed since {folder} began, so its drops would not belong together. "
            "Put it back, or start a new run."
        )
    air_settings = replace(job.plan.air_settings, seed_drawn=began.seed_drawn)
    return replace(job, plan=replace(job.plan, air_settings=air_settings))
