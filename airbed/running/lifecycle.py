"""The life cycle of a run, for the command, the Python API, `orchestrate` and studies alike."""

import shlex
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from airbed.config.channel_files import Describer, describe_in_subprocess
from airbed.config.facts import FoundScheme
from airbed.config.job import Job, make_job
from airbed.config.request import Request
from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import load_scenario
from airbed.config.scores import ReadScores
from airbed.display import console
from airbed.live.view import LiveView
from airbed.results.folder import RunFolder, is_finished
from airbed.results.leftovers import tidy_finished
from airbed.results.origin import origin_to_resume, resumed
from airbed.results.reading import Summary
from airbed.running import narration
from airbed.running.backends import BACKENDS, backend_of, preflight
from airbed.running.batches import execute
from airlink.errors import BadInput, CannotWrite, RunFailed
from airlink.events import Event, Observer, Waiting
from airlink.wire.control import Describe, Description
from orchestrator.docker.handover import hand_over, in_a_stack
from orchestrator.launchers.base import Launcher


@dataclass(frozen=True)
class FinishedRun:
    folder: RunFolder
    summary: Summary
    passed: bool = True  # false if the audit that was asked for did not pass


def scenario_for(
    file: Path | None,
    settings: dict[str, Any],
    faults: list[str] | None,
    out: Path | None,
    resume: Path | None,
    redo_lost: bool = False,
) -> Scenario:
    """A new scenario, or that of the run to resume, of which `settings` may change only how it runs."""
    if resume is None:
        if redo_lost:
            raise BadInput("--redo-lost needs the run whose drops it is to run again. Add --resume RUN.")
        return load_scenario(file, settings, faults or ())
    if file or faults or out:
        raise BadInput(
            "--resume keeps the run's scenario and folder. Leave out the scenario, --fault and --out."
        )
    if not (resume / "scenario.toml").is_file():
        raise BadInput(f"{resume} is no run folder: it has no scenario.toml.")
    if is_finished(resume):
        tidy_finished(resume)
        if redo_lost:  # only an earlier release finished with lost drops, and this says what to do then
            origin_to_resume(resume)
        raise BadInput(f"{resume} holds a finished run, so there is nothing to resume.")
    origin_to_resume(resume)
    for key, value in settings.items():
        if value is not None and key.removeprefix("run.") not in EXECUTION_KEYS:
            raise BadInput(
                f"With --resume, {key.rstrip('+')} cannot change. Only these can: "
                f"{', '.join(EXECUTION_KEYS)}."
            )
    scenario = load_scenario(resume / "scenario.toml", settings)
    run = scenario.run
    backend = BACKENDS.get(run.backend)
    if backend and not backend.scheduler:  # the run has left its cluster
        run.scheduler = settings.get("run.scheduler")
        run.air_address = settings.get("run.air_address")
    if backend and not backend.places_nodes and "run.hosts" not in settings:
        run.hosts = None
    return scenario


def job_for(
    scenario: Scenario,
    request: Request | None = None,
    *,
    describe: Describer = describe_in_subprocess,
    scheme: FoundScheme | None = None,
    scores: ReadScores | None = None,
    runs_now: bool = True,
) -> Job:
    """Fill in every default and make every check. Raises BadInput if the scenario cannot run."""
    backend = replace(backend_of(scenario.run), runs_now=runs_now)
    return make_job(scenario, request or Request(), backend, describe, scheme, scores)


def run(scenario: Scenario, request: Request, launcher: Launcher | None = None) -> FinishedRun:
    """Resolve the scenario, open the folder, launch, run the batches, close, audit and report.

    `launcher` reaches an air and nodes that somebody else has started, in place of a back end. Only
    that air can open its input file, so a scenario with one is resolved after the launch.
    """
    backend = replace(backend_of(scenario.run), started_elsewhere=launcher is not None)
    job = None if launcher and scenario.channel.input_file else make_job(scenario, request, backend)
    if job and not launcher:
        preflight(job)
    if launcher and scenario.run.wall is True and not launcher.wall:
        raise BadInput(
            "run.wall = true cannot be kept for nodes that were started elsewhere. "
            'Use --backend cluster or containers, or set run.wall = "auto".'
        )
    view = LiveView(request.live, in_a_stack()) if request.live else None
    with view or nullcontext(), launcher or nullcontext():
        if job is None:
            assert launcher
            job = make_job(scenario, request, backend, lambda file: launcher.ask(Describe(file), Description))
        if launcher:  # whoever started its nodes chose their wall
            job = replace(job, plan=replace(job.plan, wall=None))
        finished = run_job(job, launcher, view)
    if request.bare:
        return finished
    path = finished.folder.path
    if request.table:
        narration.close(finished.folder.job, finished.summary, path)
    passed = _audit(job, path)
    _report(path)
    if failures := finished.summary.score_failures:
        raise RunFailed("\n".join([*failures, f"The run's other results are kept in {path}."]))
    return replace(finished, passed=passed)


def run_job(job: Job, launcher: Launcher | None = None, view: LiveView | None = None) -> FinishedRun:
    """The part of `run` from opening the folder to closing it."""
    request = job.request
    if request.resume:
        job = resumed(job, request.resume)
        folder = RunFolder.reopen(job, request.resume)
    else:
        folder = RunFolder.create(job)
        job = folder.job
    with folder, ExitStack() as stack:
        if launcher:
            launcher.attach(job.plan, folder.path)
        watch: Observer = partial(_pass_on_waits, request.tell)
        if not request.quiet:
            for warning in job.warnings:
                console.say(f"Warning: {warning}")
            watch = narration.Narrator(job, stack.enter_context(console.Progress(job.drops)))
        try:
            summary = execute(job, folder, watch, launcher, view)
        except (RunFailed, KeyboardInterrupt) as error:
            if request.bare:
                raise
            text = str(error) or "Interrupted."
            if folder.done:
                _report(folder.path)
                text += f"\n{len(folder.done)} of {job.drops} drops are kept. Complete the run with: "
                text += f"airbed run --resume {shlex.quote(str(folder.path))}"
                if request.fair or request.audit:
                    text += " --fair" if request.fair else " --audit"
            raise RunFailed(text) from None
    for warning in () if request.quiet else summary.warnings[len(folder.job.warnings) :]:
        console.say(f"Warning: {warning}")
    return FinishedRun(folder, summary)


def _pass_on_waits(tell: Callable[[str], None], event: Event) -> None:
    if isinstance(event, Waiting):
        tell(event.text)


def _audit(job: Job, path: Path) -> bool:
    request = job.request
    if not (request.audit or request.fair or (job.scenario.run.record and job.backend.containers)):
        return True
    if hand_over(path, request.fair):  # under Compose and Swarm, another container audits
        return True
    from airbed.audit import audit_run  # most runs need none of it

    later = f"The run has finished. Audit it with: airbed audit {shlex.quote(str(path))}"
    unsaved: list[RunFailed] = []
    try:
        verdict = audit_run(path, unsaved.append)
    except CannotWrite as error:
        _report(path)
        raise CannotWrite(f"{error}\n{later}") from None
    if request.table:
        console.show("")
        verdict.show()
    if unsaved:
        raise CannotWrite(f"{unsaved[0]}\n{later}")
    return (verdict.passed and verdict.fair) if request.fair else (verdict.passed or not request.audit)


def _report(path: Path) -> None:
    from airbed.report import write_report_or_warn  # a study's points need none of it

    write_report_or_warn(path)
