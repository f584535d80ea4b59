"""origin.json: what a run began with, so that it is never resumed with another scheme or other channels."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, INPUT_KEYS, SECTIONS
from airbed.results.reading import FORMAT, ORIGIN, read_origin, reading
from airbed.upgrade import folders as upgrade
from airlink.errors import BadInput
from airlink.host.files import write_text

NAME = ORIGIN
_WHAT = {
    "scheme": "The scheme or one of its modules or data files",
    "modules": "A module that the scheme imports from Python's search path",
    "channel_file": "The channel file",
    "motion": "channel.motion",
}


def _origin(job: Job) -> dict[str, Any]:
    plan = job.plan
    return {
        "format": FORMAT,
        # A built-in scheme keeps its numbers from release to release, though its text may change.
        "scheme": plan.setup.scheme if plan.built_in else plan.source.identity,
        "modules": plan.setup.modules,
        "channel_file": job.channels.digest if job.channels else None,
        "motion": job.scenario.channel.motion if job.scenario.channel.speed_kmh else None,
        "seed_drawn": plan.air_settings.seed_drawn,
        "data_as_scored": plan.air_settings.data_as_scored,
        "phases": [{"name": phase.name} for phase in plan.schedule.radio],
        "settings": _settings(job),
    }


def _settings(job: Job) -> dict[str, Any]:
    """The keys that decide the numbers. Defaults are left out, so that a later release may add keys."""
    tables = job.scenario.model_dump(mode="json", exclude_defaults=True)
    flat = {f"{name}.{key}": value for name in SECTIONS for key, value in tables.get(name, {}).items()}
    free = {"training.scheme", *INPUT_KEYS, "channel.motion", *(f"run.{key}" for key in EXECUTION_KEYS)}
    return {key: value for key, value in flat.items() if key not in free} | {"fault": job.scenario.fault}


def write_origin(job: Job, folder: Path) -> None:
    write_text(folder / NAME, json.dumps(_origin(job), indent=1) + "\n")


def resumed(job: Job, folder: Path) -> Job:
    """The job as it began. Raises BadInput if its results could not be joined with the folder's."""
    now = _origin(job)
    reads_files = not job.plan.built_in or job.channels is not None
    began, warnings = upgrade.origin(read_origin(folder), now, reads_files)
    with reading(folder / NAME):
        names = _WHAT | ({"channel_file": "The file of set-ups"} if job.scenario.channel.setups else {})
        changed = [what for key, what in names.items() if began[key] != now[key]]
        old = began["settings"]
        new = now["settings"]
        changed += [f"{key} in scenario.toml" for key in sorted({*old, *new}) if old.get(key) != new.get(key)]
        air_settings = replace(
            job.plan.air_settings,
            seed_drawn=began["seed_drawn"] is True,
            data_as_scored=began["data_as_scored"] is True,
        )
    if changed:
        raise BadInput(
            f"{changed[0]} has changed since {folder} began, so its drops would not belong together. "
            "Put it back, or start a new run."
        )
    if job.plan.setup.data_symbols and air_settings.faults and not air_settings.data_as_scored:
        warnings.append(
            "This run began in a release whose data phase lets a BS send though its last DL was not heard, "
            "and it goes on so. Run its scenario.toml again for a data phase that agrees with the score."
        )
    return replace(
        job, plan=replace(job.plan, air_settings=air_settings), warnings=(*job.warnings, *warnings)
    )
