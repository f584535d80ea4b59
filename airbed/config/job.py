"""From a scenario to a job: every default filled in and every check made, before anything starts."""

import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from airbed.config import channel_files, inputs, layout, ofdm, sizing
from airbed.config.capabilities import Capabilities
from airbed.config.idle_keys import idle_keys
from airbed.config.live import check_live
from airbed.config.public import public_settings
from airbed.config.scenario import FORMAT, Scenario
from airbed.config.schemes import options_of, scheme_of, wall_of
from airlink.entropy import root_key
from airlink.errors import BadInput
from airlink.scores import LEAST_REALISATIONS, SCORES, BySetup
from airlink.settings import AirSettings, PublicSettings
from airlink.wire.control import Description
from channel_server.physics import geometry
from nodes.loading import catalogue, imports, inspection, path_modules
from nodes.loading.declaration import Declaration
from orchestrator.faults.specs import parse
from orchestrator.plan import FaultPlan, Plan
from orchestrator.schedule import Scaling, Schedule


@dataclass(frozen=True)
class Job:
    scenario: Scenario  # resolved: loading it again gives the same job
    backend: Capabilities
    plan: Plan
    drops: int
    batch: int
    warnings: tuple[str, ...]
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
    backend: Capabilities,
    describe: channel_files.Describer,
    declared: tuple[catalogue.Source, Declaration] | None = None,
) -> Job:
    """Raises BadInput if the scenario cannot run.

    `describe` asks an air about its input file. `declared` stands in for the scenario's scheme, none of whose
    code is then run.
    """
    scenario = scenario.model_copy(deep=True)
    scenario.format = FORMAT  # a run stores every key that has a value, so no older default is left
    training = scenario.training
    run = scenario.run
    if scenario._live:
        check_live(scenario, backend)
    source, scheme = declared or scheme_of(scenario)
    scheme = scheme.under(options_of(scenario, scheme))

    layout.fit_to_positions(scenario.network)
    file = inputs.input_file(scenario)
    found = describe(file) if file else None
    if file and found:
        file = inputs.fit(scenario, scheme, file, found)
        inputs.refuse_as_data(file, found, source)
    wall = wall_of(scenario, channel_files.other_files(found))
    if backend.containers and (others := channel_files.other_files(found)):
        raise BadInput(
            f"channel.{scenario.channel.input_key} takes its values from {others[0]}, and a container gets "
            f"one file only. Save the {'set-ups' if scenario.channel.setups else 'channels'} in one file."
        )
    run.drops = run.drops or scenario.channel.realisations
    layout.check(scenario)
    seed_drawn = run.seed is None
    run.seed = secrets.randbits(128) if run.seed is None else run.seed
    run.record = backend.containers if run.record is None else run.record

    setup = public_settings(scenario, scheme, source)
    channel = scenario.channel
    model = None if channel.file else layout.propagation(scenario, setup.doppler)
    warnings = [*scenario._warnings, *(inputs.check_run(scenario, setup, found) if found else ())]
    if declared is None:
        if not source.trusted:
            setup = replace(setup, modules=path_modules.digests(source))
            warnings += imports.left_behind(Path(source.path), source.text, source.imported)
        inspection.check(source, scheme, setup, run.join_timeout_s, wall)
    fault_plan = _fault_plan(scenario, scheme, setup)
    air_settings = AirSettings(
        key=root_key(run.seed),
        gain_db=inputs.gain_db(scenario),
        model=model,
        file=file,
        backhaul=scheme.has_backhaul,
        backhaul_delay=scheme.backhaul_delay if scenario.backhaul.delay is None else scenario.backhaul.delay,
        tolerance=training.tolerance,
        deadline_s=run.deadline_ms / 1000,
        realtime=run.realtime and backend.own_processes,
        timeout_s=run.timeout_s,
        largest_frame=0,
        faults=fault_plan.links,
        radio=layout.radio(scenario),
        realisations=scenario.channel.realisations,
        enforce_power=training.power_limit == "enforce",
        seed_drawn=seed_drawn,
        scores=tuple(score.name for score in SCORES),
        data_as_scored=True,
    )
    gain = found.mean_gain if found else geometry.mean_gain(model) if model else 0.0
    scaling = _scaling(scenario, scheme, setup, gain * 10 ** (air_settings.gain_db / 10))
    schedule = Schedule(scheme.start, scheme.iteration, training.iterations, scaling, scheme.planning)
    batch = sizing.choose_batch(setup, scheme, air_settings, run, backend, schedule)
    plan = Plan(
        setup=setup,
        air_settings=replace(
            air_settings, largest_frame=sizing.largest_reply(setup, air_settings, schedule, batch)
        ),
        schedule=schedule,
        faults=fault_plan,
        source=source,
        scheme=scheme,
        join_timeout_s=run.join_timeout_s,
        node_memory=sizing.node_memory(setup, air_settings, schedule, batch, source),
        wall=wall,
        scheduler=run.scheduler,
        air_address=run.air_address,
        workers=run.workers,
        every_iteration=bool(training.every_iteration),
    )
    warnings += [
        *_warnings(scenario, plan),
        *ofdm.warnings(scenario, plan, found.survey if found else None),
        *idle_keys(scenario, plan, backend),
    ]
    return Job(scenario, backend, plan, run.drops, batch, tuple(warnings), found)


def amended(job: Job, specs: list[str], iterations: int) -> Job:
    """The job with these faults and iterations, and nothing resolved again."""
    plan = job.plan
    training = job.scenario.training.model_copy(update={"iterations": iterations})
    scenario = job.scenario.model_copy(update={"fault": specs, "training": training})
    fault_plan = _fault_plan(scenario, plan.scheme, plan.setup)
    air_settings = replace(plan.air_settings, faults=fault_plan.links)
    schedule = replace(plan.schedule, iterations=iterations)
    plan = replace(plan, faults=fault_plan, air_settings=air_settings, schedule=schedule)
    outdated = set(idle_keys(job.scenario, job.plan, job.backend))
    warnings = [warning for warning in job.warnings if warning not in outdated]
    return replace(
        job, scenario=scenario, plan=plan, warnings=(*warnings, *idle_keys(scenario, plan, job.backend))
    )


def _fault_plan(scenario: Scenario, scheme: Declaration, setup: PublicSettings) -> FaultPlan:
    training = scenario.training
    if training.tolerance is not None and (scenario.fault or scenario.channel.speed_kmh):
        raise BadInput(
            "training.tolerance ends a drop when it settles, so it would hide faults and a moving channel. "
            "Remove one of them."
        )
    nodes = setup.nodes
    phases = scheme.phase_names
    return FaultPlan({s: parse(s, nodes, phases, training.iterations) for s in scenario.fault})


def _scaling(scenario: Scenario, scheme: Declaration, setup: PublicSettings, mean_gain: float) -> Scaling:
    rule = scenario.training.power_scaling
    step_db = scenario.training.beta_step_db
    if scheme.percentile is not None:
        return Scaling(percentile=scheme.percentile, step_db=step_db)
    if rule == "strict":
        return Scaling(percentile=100, step_db=step_db)
    if isinstance(rule, float):
        return Scaling(fixed=rule)
    return Scaling(fixed=setup.ue_power * sum(setup.ue_antennas) / setup.ues * setup.bs_power * mean_gain)


def _warnings(scenario: Scenario, plan: Plan) -> Iterator[str]:
    scheme = plan.scheme
    channel = scenario.channel
    if scheme.own_downlink:
        yield (
            f"{scheme.name} overrides downlink(). That changes what the UEs hear in training, "
            "but the score and the data phase use W."
        )
    by_iteration = channel.speed_kmh and channel.motion == "gauss-markov" and channel.interval_ms is None
    if by_iteration and scheme.radio_phases > 3:
        yield (
            f"An iteration of {scheme.name} has {scheme.radio_phases} radio phases, and ages the channel "
            'only as much as one of three. Set channel.motion = "jakes" to charge for them.'
        )
    for score in (score for score in SCORES if score.is_due(plan.setup)):
        if why := score.obstacle(plan.setup):
            link = " for the downlink" * plan.setup.uplink
            yield f"This run gives no {score.name.replace('_', ' ')}{link}: {why}."
        elif isinstance(score.gathering, BySetup) and channel.realisations < LEAST_REALISATIONS:
            yield (
                f"The {score.in_a_sentence} comes out too high from only {channel.realisations} "
                f"realisations. Raise channel.realisations to {LEAST_REALISATIONS} or more."
            )
