"""From a scenario to a job, in three steps that go one way: gather the facts, resolve, and check."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby

from airbed.config import checks, settings, sizing, warnings
from airbed.config.channel_files import Describer, describe_in_subprocess
from airbed.config.defaults import completed
from airbed.config.facts import Facts, FoundScheme, gather
from airbed.config.request import Capabilities, Request, refuse_conflicts
from airbed.config.scenario import Scenario
from airbed.config.scores import ReadScores
from airbed.config.soundness import refuse_unsound
from airlink.host.resources import Memory
from airlink.wire.control import Description
from nodes.loading import inspection
from orchestrator.plan import Plan


@dataclass(frozen=True)
class Job:
    scenario: Scenario  # resolved: loading it again gives the same job
    request: Request
    backend: Capabilities
    plan: Plan
    drops: int
    batch: int
    workers: int  # that may take batches at once
    warnings: tuple[str, ...] = ()
    channels: Description | None = None  # of the air's input file, which holds channels or set-ups
    first_drop: int = 0  # a study has those before it already
    lone_first: bool = False  # the first drop is a batch of its own, so that a study can time one drop

    def batches(self, done: frozenset[int] = frozenset()) -> list[range]:
        """The batches that cover every drop not yet done."""
        batches: list[range] = []
        for drop in range(self.first_drop, self.drops):
            if drop in done:
                continue
            most = 1 if self.lone_first and len(batches) == 1 else self.batch
            if (
                batches
                and batches[-1].stop == drop
                and len(batches[-1]) < most
                and not self._is_planned(drop)
            ):
                batches[-1] = range(batches[-1].start, drop + 1)
            else:
                batches.append(range(drop, drop + 1))
        return batches

    def shares(self, batches: list[range], workers: int) -> list[tuple[range, ...]]:
        """The batches that a worker takes at once. Whoever takes a part of a set-up has to plan it."""
        if not self.plan.schedule.planning:
            return [(drops,) for drops in batches]
        realisations = self.plan.air_settings.realisations
        setups = [tuple(own) for _, own in groupby(batches, lambda drops: drops.start // realisations)]
        shares = []
        for own in setups:
            size = math.ceil(len(own) / math.ceil(workers / len(setups)))
            shares += [own[first : first + size] for first in range(0, len(own), size)]
        return shares

    def _is_planned(self, drop: int) -> bool:
        """Whether planning comes before this drop. A plan's shapes differ from one set-up to the next."""
        return bool(self.plan.schedule.planning) and drop % self.plan.air_settings.realisations == 0


def make_job(
    scenario: Scenario,
    request: Request,
    backend: Capabilities,
    describe: Describer = describe_in_subprocess,
    scheme: FoundScheme | None = None,
    scores: ReadScores | None = None,
) -> Job:
    """Raises BadInput if the scenario cannot run. The last three arguments are those of `gather`."""
    refuse_conflicts(request, scenario, backend)
    facts = gather(scenario, backend, describe, scheme, scores)
    job = checked(resolve(scenario, request, backend, facts), facts)
    plan = job.plan
    refuse_unsound(job.scenario, plan, facts)
    inspection.check(plan.source, plan.scheme, plan.setup, plan.join_timeout_s, plan.wall)
    return job


def resolve(given: Scenario, request: Request, backend: Capabilities, facts: Facts) -> Job:
    """A pure function: it changes no argument, reads nothing else, and gives the same job each time."""
    scenario = completed(given, request, backend, facts)
    run = scenario.run
    plan = settings.plan_of(scenario, request, backend, facts, seed_drawn=given.run.seed is None)
    workers = facts.machine.workers_for(plan, run, backend)
    batch = sizing.choose_batch(plan, run, backend, facts.machine, workers)
    plan = sizing.with_limits(plan, backend, batch)
    return Job(scenario, request, backend, plan, run.drops or 1, batch, workers, channels=facts.input_file)


def checked(job: Job, facts: Facts) -> Job:
    """The job with its warnings. Raises BadInput if it cannot run. The scheme itself is not asked."""
    checks.check(job.scenario, job.plan, job.backend, facts)
    sizing.check_fits(job.plan, job.scenario.run, job.backend, facts.machine, job.batch)
    return replace(job, warnings=tuple(warnings.about(job.scenario, job.plan, job.backend, facts)))


def on_cluster(job: Job, threads: Mapping[Memory, int]) -> Job:
    """The job for a user's cluster, whose threads share these memories. Its batches can only shrink."""
    run = job.scenario.run
    batch = sizing.batch_on_cluster(job.plan, run, job.backend, threads)
    workers = run.workers or max(job.workers, sum(threads.values()))
    return replace(job, batch=min(job.batch, batch), workers=workers)


def amended(job: Job, specs: list[str], iterations: int) -> Job:
    """The job with these faults and iterations, and nothing resolved again."""
    plan = job.plan
    training = job.scenario.training.model_copy(update={"iterations": iterations})
    scenario = job.scenario.model_copy(update={"fault": specs, "training": training})
    fault_plan = settings.fault_plan(scenario, plan.scheme, plan.setup, plan.air_settings.key)
    air_settings = replace(plan.air_settings, faults=fault_plan.links)
    schedule = replace(plan.schedule, iterations=iterations)
    plan = replace(plan, faults=fault_plan, air_settings=air_settings, schedule=schedule)
    outdated = set(warnings.idle_keys(job.scenario, job.plan, job.backend))
    kept = [warning for warning in job.warnings if warning not in outdated]
    idle = warnings.idle_keys(scenario, plan, job.backend)
    return replace(job, scenario=scenario, plan=plan, warnings=(*kept, *idle))
