"""Running the points that a study's folder lacks."""

import secrets
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from airbed.config import sizing
from airbed.config.channel_files import counted
from airbed.config.job import Job
from airbed.config.request import Request
from airbed.config.scenario import KEYS
from airbed.display import console
from airbed.results.metrics import Drops, gathered
from airbed.results.summary import denials, faults_without_effect, lead_without_effect
from airbed.running import lifecycle
from airbed.running.backends import backend_of, preflight, sized_for
from airbed.running.batches import Task, run_task
from airbed.studies.sweeps.points import HAD_EFFECT, Kept, Point, StudyFolder
from airbed.studies.sweeps.score_log import LEFT_OUT, ScoreLog
from airbed.studies.sweeps.timings import Repeat, Timed, turns
from airlink.errors import CannotWrite, RunFailed
from airlink.scores import withheld
from channel_server.physics.noise import NOISE_CACHE, noise_cache_key
from orchestrator.launchers.base import Placing
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult

_POINTS_PER_WORKER = 3
_START_ITERATIONS = 10  # what drawing the channels and a scheme's start cost, roughly


class _Pending:
    """A point under way. Its batches may finish in any order."""

    def __init__(self, point: Point, kept: Kept | None, log: ScoreLog) -> None:
        self.point = point
        self.left_out = log.left_out(point)
        self.done = self._saved = len(kept) if kept else 0  # drops 0 to done − 1 are here
        self._in_order = [kept] if kept else []
        self._early: dict[int, Kept] = {}
        plan = point.job.plan
        self.drop_cost = sizing.drop_bytes(plan, False) * (plan.schedule.iterations + _START_ITERATIONS)

    @property
    def missing(self) -> int:
        return max(self.point.job.drops - self.done, 0)

    @property
    def stored(self) -> bool:
        return self._saved >= self.point.job.drops

    @property
    def result(self) -> Kept:
        return Kept.joined(self._in_order)

    def add(self, first: int, result: Kept) -> None:
        self._early[first] = result
        while following := self._early.pop(self.done, None):
            self._in_order.append(following)
            self.done += len(following)

    def save(self, folder: StudyFolder) -> None:
        """Not if a score has failed, so that the next call tries it again."""
        if self.done > self._saved and not (result := self.result).scores.failures:
            folder.keep(self.point, result)
            self._saved = self.done


@dataclass(frozen=True)
class _Batch:
    number: int  # of its point
    name: str
    task: Task
    cost: int
    noise_room: int = 0  # bytes of its noise that its worker may keep for the next batches


_Deliver = Callable[[_Pending, int, Kept], None]


def check(points: Sequence[Point]) -> None:
    """Refuse a back end that cannot work here, and show each warning once."""
    absent: dict[str, None] = {}
    for point in points:
        preflight(point.job)
        for score, why in withheld(point.job.plan.setup):
            absent[f"Some points have no {score.in_a_sentence}: {why}."] = None
    for line in absent:
        console.say(line)
    for warning in warnings_of(points):
        console.say(f"Warning: {warning}")


def warnings_of(points: Sequence[Point]) -> list[str]:
    """Each once. None says that a key has no effect, if its value has one at another point of that scheme."""

    def setting(job: Job, key: str) -> tuple[str, ...]:
        section, name = key.split(".")
        return job.scenario.training.scheme, key, repr(getattr(getattr(job.scenario, section), name))

    jobs = [point.job for point in points]
    subjects = [{text: text.partition(" has no effect")[0] for text in job.warnings} for job in jobs]
    keys = {subject for own in subjects for subject in own.values() if subject in KEYS}
    pairs = list(zip(jobs, subjects, strict=True))
    at_work = {setting(job, key) for job, own in pairs for key in keys - {*own.values()}}
    return list(
        dict.fromkeys(
            text
            for job, own in pairs
            for text, key in own.items()
            if key not in keys or setting(job, key) not in at_work
        )
    )


def measure(
    points: Sequence[Point], folder: StudyFolder, timings: Iterable[Timed] = (), log: ScoreLog | None = None
) -> list[Drops]:
    """Each point's result. Points with the same settings are run once.

    Either all have real nodes, or all share one back end. `timings` have all their repeats afterwards, and
    `log` knows where a score has failed. Such a point lacks that score's arrays.
    """
    log = log or ScoreLog()
    distinct = {point.key: point for point in sorted(points, key=lambda point: point.job.drops)}
    states = {key: _Pending(point, folder.load(point), log) for key, point in distinct.items()}
    pending = [state for state in states.values() if state.missing]
    timings = list(dict.fromkeys(timings))
    to_time = turns(timings)
    wanted = sum(one.wanted for one in timings)
    done = len(states) - len(pending)
    console.say(f"{counted(len(states), 'point')}: {done} already done, {len(pending)} to run.")
    if timings:
        console.say(f"{counted(wanted, 'timing')}: {wanted - len(to_time)} kept, {len(to_time)} to take.")
    try:
        if pending or to_time:
            _run(states, to_time, folder, log)
    except (RunFailed, KeyboardInterrupt) as error:
        for state in pending:
            with suppress(CannotWrite):  # the count below leaves it out
                state.save(folder)
        also = f", and {wanted - len(turns(timings))} of {wanted} timings" if timings else ""
        unless = "" if isinstance(error, CannotWrite) else ", without any value that a scheme fails on"
        raise RunFailed(
            f"{str(error) or 'Interrupted.'}\n{sum(state.stored for state in states.values())} of "
            f"{len(states)} points are kept in {folder.path}{also}. Run the same command again for the "
            f"rest{unless}."
        ) from None
    whole = {key: state.result for key, state in states.items()}
    for lead in dict.fromkeys(point.job.scenario.score.lead for point in points):
        for warning in lead_without_effect(lead, [one.scores for one in whole.values()]):
            console.say(f"Warning: {warning}")
    results = []
    for point in points:
        plan = point.job.plan
        kept = {name: array[: point.job.drops] for name, array in whole[point.key].arrays.items()}
        _warn(point, faults_without_effect(plan, kept[HAD_EFFECT].max(axis=0)))
        drops = np.arange(point.job.drops)
        arrays = gathered(kept, drops, plan.air_settings.realisations)
        phases = [phase.name for phase in plan.schedule.radio]
        results.append(Drops(arrays, point.job.scenario, phases, whole[point.key].scores.units))
    return results


def _warn(point: Point, warnings: Iterable[str]) -> None:
    for warning in warnings:
        console.say(f"Warning: For {point.name}: {warning}")


def _run(states: dict[str, _Pending], to_time: list[Timed], folder: StudyFolder, log: ScoreLog) -> None:
    pending = [state for state in states.values() if state.missing]
    points = [*(one.point for one in dict.fromkeys(to_time)), *(state.point for state in pending)]
    timing_cost = {one: one.drops * states[one.point.key].drop_cost for one in to_time}
    total = sum(state.missing * state.drop_cost for state in pending) + sum(
        map(timing_cost.__getitem__, to_time)
    )
    spent = finished = taken = 0
    with ExitStack() as stack:
        placed = _shared_resources(points, stack)
        progress = stack.enter_context(console.Progress(total))

        def advance(cost: int) -> None:
            nonlocal spent
            spent += cost
            counts = ((finished, pending, "points"), (taken, to_time, "timings"))
            progress.update(spent, ", ".join(f"{n} of {len(of)} {noun}" for n, of, noun in counts if of))

        def deliver(state: _Pending, first: int, result: Kept) -> None:
            nonlocal finished
            log.note(state.point, result)
            state.add(first, result)
            if not state.missing:
                log.note(state.point, state.result)  # its batches may disagree on a score's names
                state.save(folder)
                finished += 1
            advance(len(result) * state.drop_cost)

        if not points[0].job.backend.own_processes:
            _in_one_pool(pending, deliver)
            return
        for timed in to_time:  # one at a time, or they would slow each other down
            point, state = timed.point, states[timed.point.key]
            if state.done:  # only its time is wanted
                files = [file.name for file in point.job.plan.air_settings.score_files]
                _as_a_run(point, range(timed.drops), files, folder, placed, timed)
            else:  # this run gives the rates too
                drops = range(point.job.drops)
                deliver(state, 0, _as_a_run(point, drops, state.left_out, folder, placed, timed))
            taken += 1
            advance(timing_cost[timed])
        for state in (state for state in pending if state.missing):
            drops = range(state.done, state.point.job.drops)
            deliver(state, state.done, _as_a_run(state.point, drops, state.left_out, folder, placed))


def _shared_resources(points: Sequence[Point], stack: ExitStack) -> dict[str, Placing]:
    """By the name of the back end."""
    launchers = {one.job.backend.name: backend_of(one.job.scenario.run).launcher_class for one in points}
    return {
        name: stack.enter_context(
            launcher.shared_resources(
                [one.job.plan for one in points if one.job.backend.name == name], console.say
            )
        )
        for name, launcher in launchers.items()
    }


def _in_one_pool(pending: list[_Pending], deliver: _Deliver) -> None:
    jobs = [state.point.job for state in pending]
    run = jobs[0].scenario.run
    backend = backend_of(run)
    machine = sizing.Machine.here(backend)
    workers = min(job.workers for job in jobs)  # the largest point may leave room for fewer
    # A batch has a high fixed cost, so a point is split over the workers only when points are few.
    plenty = len(pending) >= _POINTS_PER_WORKER * workers and not run.scheduler
    if plenty:
        jobs = [_for_one_worker(job, machine) for job in jobs]

    def batches_of(jobs: Iterable[Job]) -> list[_Batch]:
        return [
            _Batch(
                number,
                state.point.name,
                Task(job.plan, share, failed_scores=state.left_out),
                state.drop_cost * sum(map(len, share)),
            )
            for number, (state, job) in enumerate(zip(pending, jobs, strict=True))
            for share in job.shares(job.batches(frozenset(range(state.done))), 1 if plenty else job.workers)
        ]

    # If any point has a user's scheme, no point runs in this process.
    scenario = min(jobs, key=lambda job: job.plan.source.trusted).scenario
    with backend.pool(min(len(batches_of(jobs)), workers), scenario, console.say) as pool:
        batches = batches_of(sized_for(pool, job) for job in jobs)
        try:
            for batch, result in pool.run(_run_batch, _by_noise(batches, machine.spare_bytes(workers))):
                deliver(pending[batch.number], batch.task.batches[0].start, result)
        finally:
            NOISE_CACHE.forget()  # this process may have been the worker


def _by_noise(batches: list[_Batch], room: int) -> list[_Batch]:
    """Points that hear the same noise follow each other. The costliest go first, so that none is left over.

    A point of several batches stays in one piece, as it is stored only when it has finished.
    """
    counts = Counter(batch.number for batch in batches)
    alike: dict[Hashable, list[_Batch]] = defaultdict(list)
    for batch in sorted(batches, key=lambda batch: -batch.cost):
        plan = batch.task.plan
        if counts[batch.number] == 1:
            alike[noise_cache_key(plan.setup, plan.air_settings.key, batch.task.batches[0])].append(batch)
    whole = [replace(batch, noise_room=room * (len(own) > 1)) for own in alike.values() for batch in own]
    return [batch for batch in batches if counts[batch.number] > 1] + whole


def _for_one_worker(job: Job, machine: sizing.Machine) -> Job:
    run = job.scenario.run
    batch = sizing.choose_batch(job.plan, run, job.backend, machine, takers=1)
    sizing.check_fits(job.plan, run, job.backend, machine, batch)
    return replace(job, batch=batch)


def _kept(plan: Plan, parts: Sequence[BatchResult], left_out: Collection[str]) -> Kept:
    kept = Kept.of(plan, parts)
    kept.scores.failures |= dict.fromkeys(left_out, LEFT_OUT)
    return kept


def _run_batch(batch: _Batch) -> Kept:
    try:
        with NOISE_CACHE.used(batch.noise_room):
            return _kept(batch.task.plan, run_task(batch.task).parts, batch.task.failed_scores)
    except RunFailed as error:
        raise RunFailed(f"For {batch.name}: {error}") from None


def _as_a_run(
    point: Point,
    drops: range,
    left_out: Collection[str],
    folder: StudyFolder,
    placed: dict[str, Placing],
    timed: Timed | None = None,
) -> Kept:
    """These drops, from real nodes. The run's folder stays only if its logs are needed."""
    air = point.job.plan.air_settings
    files = tuple(file for file in air.score_files if file.name not in left_out)
    plan = replace(point.job.plan, air_settings=replace(air, score_files=files))
    path = folder.run_folder
    job = replace(
        point.job,
        request=Request(out=path, quiet=True, bare=True, tell=console.say),
        plan=placed[point.job.backend.name](plan),
        first_drop=drops.start,
        drops=drops.stop,
        lone_first=timed is not None and timed.drops == 1,
    )
    try:
        finished = lifecycle.run_job(job)
        if not (timed and timed.repeats):  # or its first repeat has said the same
            said = finished.folder.job.warnings[len(job.warnings) :]
            _warn(point, (*said, *denials(finished.summary.incidents)))
        parts = sorted(finished.folder.parts, key=lambda part: part.first)
        if timed:
            timed.add(Repeat.of(parts[0], path))
    except RunFailed as error:
        text = f"For {point.name}: {error}"
        if isinstance(error, CannotWrite):
            raise CannotWrite(text) from None
        with suppress(OSError):
            kept = path.rename(folder.path / f"run-{secrets.token_hex(4)}")
            text = f"{text.replace(path.name, kept.name)}\nIts logs are in {kept}."
        raise RunFailed(text) from None
    finally:
        shutil.rmtree(path, ignore_errors=True)
    return _kept(plan, parts, left_out)
