"""origin.json: a run is resumed only by the release, and with the scheme and channels, that it began with."""

import json
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, INPUT_KEYS, SECTIONS
from airbed.results.reading import ORIGIN, read_origin
from airbed.results.stored import Origin, to_json
from airlink.errors import BadInput
from airlink.host.files import write_text
from airlink.version import VERSION

_WHAT = {
    "scheme": "The scheme or one of its modules or data files",
    "modules": "A module that the scheme imports from Python's search path",
    "channel_file": "The channel file",
    "motion": "channel.motion",
}


def _origin(job: Job) -> Origin:
    plan = job.plan
    return Origin(
        airbed=VERSION,
        scheme=plan.setup.scheme if plan.source.trusted else plan.source.identity,
        modules=plan.setup.modules,
        channel_file=job.channels.digest if job.channels else None,
        motion=job.scenario.channel.motion if job.scenario.channel.speed_kmh else None,
        seed_drawn=plan.air_settings.seed_drawn,
        phases=[{"name": phase.name} for phase in plan.schedule.radio],
        settings=_settings(job),
    )


def _settings(job: Job) -> dict[str, Any]:
    """The keys that decide the numbers, but for those at their defaults."""
    tables = job.scenario.model_dump(mode="json", exclude_defaults=True)
    flat = {f"{name}.{key}": value for name in SECTIONS for key, value in tables.get(name, {}).items()}
    free = {"training.scheme", *INPUT_KEYS, "channel.motion", *(f"run.{key}" for key in EXECUTION_KEYS)}
    return {key: value for key, value in flat.items() if key not in free} | {"fault": job.scenario.fault}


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
