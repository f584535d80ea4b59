"""The life cycle of a run, for the command, the Python API, `orchestrate` and studies alike."""

import shlex
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from airbed.config.channel_files import Describer, describe_in_subprocess
from airbed.config.fair import fair_run
from airbed.config.job import Job, make_job
from airbed.config.scenario import Scenario
from airbed.display import console
from airbed.live.view import LiveView
from airbed.results.folder import RunFolder
from airbed.results.origin import resumed
from airbed.results.stored import Summary
from airbed.running import narration
from airbed.running.backends import backend_of, preflight
from airbed.running.batches import execute
from airlink.errors import BadInput, RunFailed
from airlink.events import Event, Observer, Waiting
from airlink.wire.control import Describe, Description
from orchestrator.docker.handover import hand_over, in_a_stack
from orchestrator.launchers.base import Launcher


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a caller asks of a run, beyond its scenario."""

    out: Path | None = None
    resume: Path | None = None
    redo_lost: bool = False  # of the run to resume, run again the drops that lost nodes
    force: bool = False  # the run may replace files that no run has made
    audit: bool = False
    fair: bool = False  # run under the fair settings, and ask for the verdicts `passed` and `fair`
    quiet: bool = False  # no warnings and no progress
    table: bool = True  # show the closing table and the audit's verdict
    bare: bool = False  # the folder is scratch for a study: no audit, no report, no advice to resume
    tell: Callable[[str], None] = lambda text: None  # of a quiet run, is told what it waits for


@dataclass(frozen=True)
class FinishedRun:
    folder: RunFolder
    summary: Summary
    passed: bool  # false if the audit that was asked for did not pass


def resolve(scenario: Scenario, describe: Describer = describe_in_subprocess) -> Job:
    """Fill in every default and make every check. Raises BadInput if the scenario cannot run."""
    return make_job(scenario, backend_of(scenario.run), describe)


def run(scenario: Scenario, request: Request, launcher: Launcher | None = None) -> FinishedRun:
    """Resolve the scenario, open the folder, launch, run the batches, close, audit and report.

    `launcher` reaches an air and nodes that somebody else has started, in place of a back end. Only
    that air can open its input file, so a scenario with one is resolved after the launch.
    """
    scenario = _as_requested(scenario, request)
    backend = replace(backend_of(scenario.run), started_elsewhere=launcher is not None)
    job = (
        None
        if launcher and scenario.channel.input_file
        else make_job(scenario, backend, describe_in_subprocess)
    )
    if job and not launcher:
        preflight(job)
    if launcher and scenario.run.wall is True and not launcher.wall:
        raise BadInput(
            "run.wall = true cannot be kept for nodes that were started elsewhere. "
            'Use --backend cluster or containers, or set run.wall = "auto".'
        )
    view = LiveView(scenario._live, in_a_stack()) if scenario._live else None
    with view or nullcontext(), launcher or nullcontext():
        if job is None:
            assert launcher
            job = make_job(scenario, backend, lambda file: launcher.ask(Describe(file), Description))
        if launcher:  # whoever started its nodes chose their wall
            job = replace(job, plan=replace(job.plan, wall=None))
        finished = run_job(job, request, launcher, view)
    if request.bare:
        return finished
    path = finished.folder.path
    if request.table:
        narration.close(finished.folder.job, finished.summary, path)
    passed = _audit(job, path, request)
    _report(path)
    return replace(finished, passed=passed)


def run_job(
    job: Job, request: Request, launcher: Launcher | None = None, view: LiveView | None = None
) -> FinishedRun:
    """The part of `run` from opening the folder to closing it."""
    if request.resume:
        job = resumed(job, request.resume)
        folder = RunFolder.reopen(job, request.resume)
    else:
        folder = RunFolder.create(job, request.out, request.force)
        job = folder.job
    with folder:
        if launcher:
            launcher.attach(job.plan, folder.path)
        return FinishedRun(folder, _run_batches(job, folder, request, launcher, view), True)


def _as_requested(scenario: Scenario, request: Request) -> Scenario:
    if request.resume:
        if scenario._live:
            raise BadInput("A run cannot be resumed under --live. Leave that out, or start a new run.")
        if (request.audit or request.fair) and not scenario.run.record:
            raise BadInput(
                f"{request.resume} was not recorded, so it cannot be audited. Resume it without --audit and "
                "--fair, or start a new run with them."
            )
        return scenario
    if request.audit:
        scenario = scenario.model_copy(deep=True)
        scenario.run.record = True
    return fair_run(scenario) if request.fair else scenario


def _run_batches(
    job: Job, folder: RunFolder, request: Request, launcher: Launcher | None, view: LiveView | None
) -> Summary:
    with ExitStack() as stack:
        watch: Observer = partial(_pass_on_waits, request.tell)
        if not request.quiet:
            for warning in job.warnings:
                console.say(f"Warning: {warning}")
            watch = narration.Narrator(job, stack.enter_context(console.Progress(job.drops)))
        try:
            summary = execute(job, folder, watch, launcher, request.redo_lost, view)
        except (RunFailed, KeyboardInterrupt) as error:
            if request.bare:
                raise
            text = str(error) or "Interrupted."
            if folder.done:
                _report(folder.path)
                text += f"\n{len(folder.done)} of {job.drops} drops are kept. Complete the run with: "
                text += f"airbed run --resume {shlex.quote(str(folder.path))}"
                if folder.drops_to_rerun:
                    text += " --redo-lost"
                if request.fair or request.audit:
                    text += " --fair" if request.fair else " --audit"
            raise RunFailed(text) from None
    for warning in () if request.quiet else summary.warnings[len(folder.job.warnings) :]:
        console.say(f"Warning: {warning}")
    return summary


def _pass_on_waits(tell: Callable[[str], None], event: Event) -> None:
    if isinstance(event, Waiting):
        tell(event.text)


def _audit(job: Job, path: Path, request: Request) -> bool:
    if not (request.audit or request.fair or (job.scenario.run.record and job.backend.containers)):
        return True
    if hand_over(path, request.fair):  # under Compose and Swarm, another container audits
        return True
    from airbed.audit import audit_run  # most runs need none of it

    verdict = audit_run(path)
    if request.table:
        console.show("")
        verdict.show()
    return (verdict.passed and verdict.fair) if request.fair else (verdict.passed or not request.audit)


def _report(path: Path) -> None:
    """The results are on disk by now, and no trouble with their report may fail the run."""
    try:
        from airbed.report import write_report

        write_report(path)
    except Exception as error:
        console.say(f"Warning: report.html was not written: {error}")
