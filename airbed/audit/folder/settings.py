"""scenario.toml, origin.json and the scheme's files, held against the recording."""

import json
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from airbed.audit.differences import differences
from airbed.audit.recording.evidence import Evidence
from airbed.config.facts import FoundScheme, gather
from airbed.config.job import Job, checked, resolve
from airbed.config.request import Capabilities, Request
from airbed.results.reading import ORIGIN
from airlink.channel_file import SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.settings import AirSettings, PublicSettings
from airlink.wire.control import Description
from nodes.loading import catalogue, data_files
from nodes.loading.declaration import Declaration

_READERS: dict[str, Callable[[str], Any]] = {"scenario.toml": tomllib.loads, ORIGIN: json.loads}


def edits(evidence: Evidence) -> Iterator[str]:
    """How the folder's settings and scheme differ from those that the run began with."""
    folder = evidence.folder
    source = evidence.first.as_run
    texts = {(name, text) for path in evidence.configs for name, text in evidence.preamble(path).items()}
    for name, text in sorted(texts):
        if read := _READERS.get(name):
            try:
                now = read((folder / name).read_text("utf-8"))
            except (OSError, ValueError):
                yield f"{name} is missing or damaged"
                continue
            yield from (
                f"in {name}, {place} {how}" for place, how in differences(now, read(text), tolerance=0)
            )
    named = evidence.scenario.training.scheme
    if named in catalogue.BUILT_IN:
        if named != evidence.config.setup.scheme:
            yield f"scenario.toml names the scheme {named}, and {evidence.config.setup.scheme} ran"
        due: dict[Path, bytes] = {}
    else:
        if Path(named).resolve() != (folder / "scheme.py").resolve():
            yield f"scenario.toml names the scheme {named}, and not the folder's scheme.py"
        beside = data_files.folder_of_copy(Path("scheme.py"))
        due = {Path("scheme.py"): source.text.encode()} | {beside / name: data for name, data in source.files}
    there = [folder / "scheme.py", *data_files.folder_of_copy(folder / "scheme.py").rglob("*")]
    there = [path for path in there if path.is_file() and path.parent.name != "__pycache__"]  # never loaded
    for path in sorted({*due, *(path.relative_to(folder) for path in there)}):
        if path not in due:
            yield f"{path} is no part of the recorded scheme"
        elif not (folder / path).is_file() or (folder / path).read_bytes() != due[path]:
            yield f"{path} is missing, or is not the one that ran"


def job_of(evidence: Evidence, declared: Declaration) -> Job:
    """The folder's scenario, resolved again with the recorded scheme and without a channel file.

    Raises BadInput if it cannot run.
    """
    setup = evidence.config.setup
    scenario = evidence.scenario.model_copy(deep=True)
    scenario.run.batch = scenario.run.workers = 1  # this machine may be smaller than the run's
    if declared.name != setup.scheme:  # it was marked as an edited copy
        declared = replace(declared, name=setup.scheme, summary="")
    if evidence.first.stops_without_uplink and not np.any(evidence.results.get("last_iteration")):
        declared = replace(declared, iterates=False)
    file = _fitting_file(setup, scenario.run.drops or 1)
    if recorded := evidence.config.air_settings.file:
        file = replace(file, digest=recorded.digest)
    if recorded and recorded.setups:
        file = replace(file, bs_antennas=0, setups=SetupSurvey(recorded.arrays))
    elif scenario.channel.setups:
        raise BadInput("It names channel.setups, and the run had none.")
    facts = gather(scenario, lambda _: file, FoundScheme(evidence.first.as_run, declared, setup.modules))
    job = checked(resolve(scenario, Request(), Capabilities(name="audit"), facts), facts)
    schedule = job.plan.schedule
    beta = evidence.summary.beta
    statistical = scenario.training.power_scaling == "statistical" and schedule.scaling.fixed is not None
    if job.plan.air_settings.file and statistical and beta is not None:
        # It follows from the whole file, which is not recorded. Each phase is held against it.
        schedule = replace(schedule, scaling=replace(schedule.scaling, fixed=beta))
    return replace(job, plan=replace(job.plan, schedule=schedule))


def _fitting_file(setup: PublicSettings, drops: int) -> Description:
    """A flawless channel file of the run's sizes. Its own one has been through the checks."""
    counts = {one.name: 0 for one in fields(Survey) if one.default is MISSING}
    gains = dict.fromkeys(("weakest_gain", "median_gain", "strongest_gain"), 1.0)
    given: dict[str, Any] = counts | gains | {"bs": setup.bs, "ues": setup.ues}
    survey = replace(Survey(**given), usable_drops=drops, filled_drops=drops)
    antennas = max(setup.bs_antennas), max(setup.ue_antennas)
    return Description(drops, setup.bs, setup.ues, *antennas, mean_gain=1.0, survey=survey)


def mismatches(job: Job, evidence: Evidence, path: Path) -> Iterator[str]:
    """How the settings that the scenario gives differ from those that the air was given."""
    config = evidence.configs[path]
    setup, recorded = job.plan.setup, config.setup
    if evidence.trusted:  # a later release may have resumed the run, with another text and more options
        setup = replace(setup, scheme_digest=evidence.recordings[path].as_run.digest)
        recorded = replace(recorded, options={name: recorded.options.get(name) for name in setup.options})
    ours = job.plan.air_settings
    theirs = config.air_settings
    if ours.key != theirs.key:
        yield "the seed in scenario.toml is not the one that the run used"
    for got, due in ((setup, recorded), (_comparable(ours, theirs), theirs)):
        for place, how in differences(got, due):
            yield f"scenario.toml gives other settings than the run had: {place} {how}"


def _comparable(ours: AirSettings, theirs: AirSettings) -> AirSettings:
    """With the recording's values for what depends on the machine, back end, command or release."""
    file = ours.file
    if file and theirs.file:
        file = replace(file, path=theirs.file.path, digest=theirs.file.digest, stamp=theirs.file.stamp)
    free = ("key", "largest_frame", "timeout_s", "realtime", "seed_drawn", "scores", "data_as_scored")
    return replace(ours, file=file, **{name: getattr(theirs, name) for name in free})
