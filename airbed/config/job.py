"""From a scenario to a job: every default filled in and every check made, before anything starts."""

import math
import secrets
from dataclasses import dataclass, replace

from airbed.config import layout, sizing
from airbed.config.capabilities import Capabilities
from airbed.config.scenario import Scenario
from airlink.entropy import root_key
from airlink.errors import BadInput, suggest
from airlink.messages import BACKHAUL
from airlink.settings import AirSettings, PublicSettings
from channel_server import geometry
from nodes import catalogue
from nodes.scheme import Scheme
from orchestrator import faults
from orchestrator.plan import Plan
from orchestrator.schedule import Scaling, Schedule

_PLAUSIBLE_SNR_DB = (-20, 110)


@dataclass(frozen=True)
class Job:
    scenario: Scenario  # resolved: loading it again gives the same job
    backend: Capabilities
    plan: Plan
    drops: int
    batch: int
    warnings: tuple[str, ...]

    def batches(self, done: frozenset[int] = frozenset()) -> list[range]:
        """The batches that cover every drop not yet done."""
        batches: list[range] = []
        for drop in range(self.drops):
            if drop in done:
                continue
            if batches and batches[-1].stop == drop and len(batches[-1]) < self.batch:
                batches[-1] = range(batches[-1].start, drop + 1)
            else:
                batches.append(range(drop, drop + 1))
        return batches


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def make_job(scenario: Scenario, backend: Capabilities, describe: layout.Describer) -> Job:
    """Raises BadInput if the scenario cannot run. `describe` asks an air about a channel file."""
    scenario = scenario.model_copy(deep=True)
    network, training, run = scenario.network, scenario.training, scenario.run
    source = catalogue.find(training.scheme)
    scheme = catalogue.load(source)

    layout.fit_to_positions(network)
    if file := layout.channel_file(scenario.channel):
        found = describe(file)
        layout.fit_to_file(scenario, found)
    model = None if file else layout.propagation(network, scenario.channel)
    run.drops = run.drops or 1
    run.seed = secrets.randbits(128) if run.seed is None else run.seed
    run.record = backend.containers if run.record is None else run.record

    setup = _setup(scenario, scheme, source)
    plan = _fault_plan(scenario, scheme, setup)
    world = AirSettings(
        key=root_key(run.seed),
        gain_db=scenario.channel.gain_db,
        model=model,
        file=file,
        backhaul=any(phase.kind == BACKHAUL for phase in (*scheme.start, *scheme.iteration)),
        backhaul_delay=scheme.backhaul_delay if scenario.backhaul.delay is None else scenario.backhaul.delay,
        tolerance=training.tolerance,
        deadline_s=run.deadline_ms / 1000,
        realtime=run.realtime and backend.own_processes,
        timeout_s=run.timeout_s,
        largest_frame=0,
        faults=plan.links,
    )
    batch = sizing.choose_batch(setup, world, run, backend, training.iterations)
    world = replace(world, largest_frame=2 * batch * sizing.frame_bytes(setup, world.backhaul) + (1 << 20))

    gain = (geometry.mean_gain(model) if model else found.mean_gain) * 10 ** (world.gain_db / 10)
    schedule = Schedule(
        scheme.start, scheme.iteration, training.iterations, _scaling(scenario, scheme, setup, gain)
    )
    built_in = training.scheme in catalogue.BUILT_IN
    memory = sizing.node_memory(setup, world, batch)
    ready = Plan(setup, world, schedule, plan, source, built_in, run.join_timeout_s, memory)
    return Job(scenario, backend, ready, run.drops, batch, _warnings(scenario, setup, gain))


def _setup(scenario: Scenario, scheme: Scheme, source: catalogue.Source) -> PublicSettings:
    network, training = scenario.network, scenario.training
    K, ue_antennas = network.ues, layout.antennas(network, "ue_antennas", network.ues)
    tau = training.pilot_length = training.pilot_length or sum(ue_antennas)
    random_pilots = training.pilots == "random" and training.csi != "perfect"
    if not random_pilots and tau < (needed := sum(ue_antennas) if scheme.antenna_pilots else K):
        whom = "UE antennas" if scheme.antenna_pilots else "UEs"
        other = "" if training.csi == "perfect" else ', or set training.pilots = "random"'
        raise BadInput(
            f"training.pilot_length = {tau} is too short for orthogonal pilots for {needed} {whom}. "
            f"Make it at least {needed}{other}."
        )
    if scheme.antenna_pilots and tau < max(ue_antennas):
        raise BadInput(
            f"training.pilot_length = {tau} is less than a UE's {max(ue_antennas)} antennas. Raise it."
        )
    if training.weights is not None and len(training.weights) != K:
        raise BadInput(f"training.weights lists {len(training.weights)} numbers for {K} UEs. Give one each.")
    for name in training.options or {}:
        if name not in scheme.options:
            hint = suggest(name, scheme.options) if scheme.options else "It has none."
            raise BadInput(f"training.options.{name} is no option of the scheme {scheme.name}. {hint}")
    return PublicSettings(
        scheme=training.scheme if training.scheme in catalogue.BUILT_IN else scheme.name,
        scheme_digest=source.digest,
        bs_antennas=layout.antennas(network, "bs_antennas", network.bs),
        ue_antennas=ue_antennas,
        has_cpu=scheme.cpu is not None,
        bs_power=watts(network.bs_power_dbm),
        ue_power=watts(network.ue_power_dbm),
        bs_noise=watts(network.bs_noise_dbm),
        ue_noise=watts(network.ue_noise_dbm),
        pilot_length=tau,
        random_pilots=random_pilots,
        perfect_csi=training.csi == "perfect",
        random_start=training.start == "random",
        weights=tuple(training.weights or [1.0] * K),
        step=training.step,
        options={
            name: float(value) for name, value in {**scheme.options, **(training.options or {})}.items()
        },
        backhaul_bits=scenario.backhaul.bits or 0,
        data_symbols=scenario.data.symbols or 0,
    )


def _fault_plan(scenario: Scenario, scheme: Scheme, setup: PublicSettings) -> faults.FaultPlan:
    training = scenario.training
    if training.tolerance is not None and (scenario.fault or scenario.channel.speed_kmh):
        raise BadInput(
            "training.tolerance ends a drop when it settles, so it would hide faults and a moving channel. "
            "Remove one of them."
        )
    phases = [phase.name for phase in (*scheme.start, *scheme.iteration)]
    return faults.FaultPlan(
        {s: faults.parse(s, setup.nodes, phases, training.iterations) for s in scenario.fault}
    )


def _scaling(scenario: Scenario, scheme: Scheme, setup: PublicSettings, mean_gain: float) -> Scaling:
    rule = scenario.training.power_scaling
    if scheme.percentile is not None:
        return Scaling(percentile=scheme.percentile)
    if rule == "strict":
        return Scaling(percentile=100)
    if isinstance(rule, float):
        return Scaling(fixed=rule)
    return Scaling(fixed=setup.ue_power * sum(setup.ue_antennas) / setup.ues * setup.bs_power * mean_gain)


def _warnings(scenario: Scenario, setup: PublicSettings, mean_gain: float) -> tuple[str, ...]:
    warnings = []
    snr_db = 10 * math.log10(setup.bs_power * mean_gain / setup.ue_noise)
    if scenario.channel.file and not _PLAUSIBLE_SNR_DB[0] < snr_db < _PLAUSIBLE_SNR_DB[1]:
        cause = (
            "If it is already divided by the noise in mW, "
            f"set channel.gain_db = {scenario.network.ue_noise_dbm:g}; "
            "if it holds fading alone, set that to the path gain."
            if snr_db > 0
            else "It should hold complex amplitudes, not powers. channel.gain_db shifts every link."
        )
        warnings.append(f"The gains in channel.file imply an absurd mean SNR of {snr_db:.0f} dB. {cause}")
    if scenario.training.pilots == "random" and setup.perfect_csi:
        warnings.append('training.csi = "perfect" uses orthogonal pilots, so training.pilots has no effect.')
    return tuple(warnings)
