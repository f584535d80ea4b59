"""Running a job on its back end, into a run folder."""

import tempfile
import time
from collections.abc import Collection
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from airbed.config.job import Job
from airbed.config.scenario_io import tables_of
from airbed.live.view import LiveView
from airbed.results.folder import RunFolder
from airbed.results.reading import Summary
from airbed.running.backends import backend_of, sized_for
from airbed.upgrade.folders import EVENT
from airlink.errors import CannotWrite, RunFailed, in_words
from airlink.events import BatchEnded, Event, NodeIncident, Observer, Ready, Started, Waiting, Warned
from airlink.host.files import atomic
from airlink.host.scratch import check_scratch, disk_errors_in_words
from airlink.host.system import arithmetic
from airlink.scores import RATES
from airlink.settings import Storage
from orchestrator.conductor import Conductor
from orchestrator.faults.effects import why_not_kept
from orchestrator.launchers.base import Launcher
from orchestrator.launchers.memory import Memory, MemoryInSubprocess
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult


@dataclass(frozen=True)
class Task:
    """For a worker: one batch, or several that share their planning."""

    plan: Plan
    batches: tuple[range, ...]
    storage: Storage | None = None
    failed_scores: Collection[str] = ()  # the run's own set, as it is when a worker takes this


@dataclass
class Outcome:
    parts: list[BatchResult]
    events: list[list[Event]]  # of each
    files: dict[str, bytes] = field(default_factory=dict)  # for the run folder, from a remote worker


@disk_errors_in_words()
def run_task(task: Task) -> Outcome:
    """Run its batches on the memory back end."""
    events: list[Event] = []
    outcome = Outcome([], [])
    storage = task.storage
    with ExitStack() as stack:
        if storage and task.plan.scheduler:  # this worker cannot reach the run folder
            storage = replace(storage, folder=stack.enter_context(tempfile.TemporaryDirectory()))
        folder = Path(storage.folder) if storage else None
        with Memory(task.plan, folder) as launcher:
            conductor = Conductor(task.plan, launcher, events.append, failed_scores=task.failed_scores)
            conductor.start(storage)
            for drops in task.batches:
                outcome.parts.append(conductor.run(drops))
                outcome.events.append(events.copy())
                events.clear()
        if folder and task.plan.scheduler:
            outcome.files = {str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("*/*")}
    return outcome


def shared_settings(job: Job) -> dict[str, str]:
    """The keys on which an air that was given a scenario must agree with its orchestrator."""
    tables = tables_of(job.scenario)
    flat = {
        f"{name}.{key}": repr(value)
        for name in ("network", "channel", "radio", "training")
        for key, value in tables[name].items()
    }
    flat.pop(f"channel.{job.scenario.channel.input_key}", None)
    return flat | {"training.scheme": job.plan.setup.scheme}


def execute(
    job: Job,
    folder: RunFolder,
    watch: Observer,
    launcher: Launcher | None = None,
    view: LiveView | None = None,
) -> Summary:
    """Run the drops that the folder lacks.

    `launcher` is one that is launched already, in place of the scenario's back end. Whatever stops
    the run, the folder keeps the drops that have finished. A batch that loses a node stops it.
    """
    backend = backend_of(job.scenario.run)
    batches = job.batches(folder.done)
    workers = min(len(batches), job.workers)
    deaths: dict[str, str] = {}  # by node: how its process ended, with no fault planned
    failed_scores = {file for part in folder.parts for file in part.scores.failures}
    printers: set[str] = set()  # the scores whose output has been shown

    def observe(event: Event) -> None:
        folder.log(event)
        watch(event)
        if isinstance(event, NodeIncident) and event.cause:
            deaths[event.node] = event.cause

    def tell(text: str) -> None:
        observe(Waiting(text))

    def keep(part: BatchResult) -> None:
        if why := why_not_kept(folder.job.plan, part, deaths):
            folder.lost = part.drops
            raise RunFailed(why)
        folder.add(part)
        sum_rate = float(RATES.totals(part.arrays[RATES.name]).mean())
        observe(BatchEnded(part.first, len(part.drops), sum_rate))
        for file, text in part.printed.items():  # only to the terminal, as it may tell of the channels
            if file not in printers and not job.request.bare:  # a study shows it once for all its runs
                watch(Waiting(f"{file} has printed, for drop {part.drops[-1]} and then its batch:\n{text}"))
        printers.update(part.printed)
        for file, sentence in part.scores.failures.items():
            if file not in failed_scores and len(folder.done) < job.drops:
                observe(Warned(f"{sentence} The run goes on without it."))
        failed_scores.update(part.scores.failures)

    @disk_errors_in_words()
    def conduct(launcher: Launcher) -> None:
        if warning := folder.note_wall(launcher.wall):
            observe(Warned(warning))
        folder.delete_stale_outputs()
        with view.steering(folder, launcher, observe) if view else nullcontext() as steering:
            conductor = Conductor(job.plan, launcher, observe, steering, failed_scores)
            conductor.start(folder.storage(batches[0].start), shared_settings(job))
            folder.placement = launcher.placement
            observe(Ready(len(job.plan.setup.nodes), launcher.pids))
            for drops in batches:
                keep(conductor.run(drops))
            conductor.end()

    @disk_errors_in_words()
    def spread() -> None:
        with backend.pool(workers, job.scenario, tell) as pool:
            folder.job = sized = sized_for(pool, folder.job)
            shares = sized.shares(left := sized.batches(folder.done), min(len(left), sized.workers))
            tasks = [Task(job.plan, share, folder.storage(share[0].start), failed_scores) for share in shares]
            folder.delete_stale_outputs()
            for _, outcome in pool.run(run_task, tasks):
                for name, data in outcome.files.items():
                    with atomic(folder.path / name, numbered=True) as file:
                        file.write(data)
                for part, events in zip(outcome.parts, outcome.events, strict=True):
                    for event in events:
                        observe(event)
                    keep(replace(part, wall=()))  # whatever a worker says, whose process the scheme shares

    try:
        needs_a_process = not (backend.own_processes or job.plan.source.trusted)
        observe(_start_event(job, sum(map(len, batches)), launcher is not None, view is not None))
        if not batches:
            folder.delete_stale_outputs()
        elif launcher:
            conduct(launcher)
        elif not (backend.own_processes or view) and (backend.scheduler or workers > 1 or needs_a_process):
            spread()
        else:
            own = (MemoryInSubprocess if needs_a_process else backend.launcher_class)(job.plan, folder.path)
            own.tell = tell
            with own:
                conduct(own)
    except BaseException as error:
        with suppress(RunFailed):  # a full disk: the first error is the one to show
            folder.finish(in_words(error))
        if isinstance(error, RunFailed) and not isinstance(error, CannotWrite) and job.plan.wall:
            _blame_scratch(error, len(job.plan.setup.nodes) if backend.own_processes else workers)
        raise
    return folder.finish()


def _blame_scratch(error: RunFailed, processes: int) -> None:
    """Each walled process needs a temporary folder. One that gets none dies before it can tell the air."""
    try:
        check_scratch(2 * processes, size=0)
    except CannotWrite as cause:
        raise CannotWrite("\n".join(dict.fromkeys((str(error), str(cause))))) from None


def _start_event(job: Job, drops: int, started_elsewhere: bool, live: bool) -> Started:
    """The audit relies on this, as no scheme's process writes it."""
    here = not (started_elsewhere or job.backend.containers or job.scenario.run.scheduler)
    return Started(
        format=EVENT.number,
        backend=job.backend.name,
        own_processes=job.backend.own_processes,
        containers=job.backend.containers,
        live=live,
        started_elsewhere=started_elsewhere,
        time=time.time(),
        wall=bool(job.plan.wall),
        arithmetic=arithmetic() if here else None,
        drops=drops,
    )
