"""A completed scenario as the settings of the nodes, the air and the schedule.

A field of airlink/settings.py that has the name of a scenario key gets that key's value. Only what has to be
converted is written out here.
"""

from dataclasses import fields, replace
from typing import Any, TypeVar

from airbed.config import timing
from airbed.config.channel_files import described_file, gain_db
from airbed.config.defaults import options_of
from airbed.config.facts import Facts, wall_of
from airbed.config.request import Capabilities, Request
from airbed.config.scenario import SECTIONS, Scenario
from airbed.config.scores import asked_for
from airlink.entropy import root_key
from airlink.retired import Retired
from airlink.settings import AirSettings, Points, Propagation, PublicSettings, RadioErrors
from airlink.subcarriers import NORMAL_PREFIX, whole_symbols
from channel_server.physics import geometry
from nodes.loading.declaration import Declaration
from orchestrator.faults.specs import Roster, parse_in, refuse_too_many_targets
from orchestrator.plan import FaultPlan, Plan
from orchestrator.schedule import Scaling, Schedule

_PAPERS_ANTENNAS_PER_STREAM = 100 / 16
_Settings = TypeVar("_Settings", PublicSettings, AirSettings, Propagation, RadioErrors, Plan)


def plan_of(
    scenario: Scenario, request: Request, backend: Capabilities, facts: Facts, seed_drawn: bool
) -> Plan:
    """Its limits of memory and of a message's size are still 0, as they depend on the batch."""
    options = options_of(scenario, facts.scheme.declared)
    scheme = facts.scheme.declared.under(options)
    setup = replace(_public(scenario, scheme, facts), options=options, retired=request.retired)
    air = _air(scenario, scheme, backend, facts, setup)
    faults = fault_plan(scenario, scheme, setup, air.key)
    air = replace(air, faults=faults.links, seed_drawn=seed_drawn)
    model = air.model
    gain = (
        facts.input_file.typical_gain if facts.input_file else geometry.median_gain(model) if model else 0.0
    )
    scaling = _scaling(scenario, scheme, setup, gain * 10 ** (air.gain_db / 10))
    return _from_keys(
        Plan,
        scenario,
        setup=setup,
        air_settings=air,
        schedule=Schedule(
            scheme.start, scheme.iteration, scenario.training.iterations, scaling, scheme.planning
        ),
        faults=faults,
        source=facts.scheme.source,
        scheme=scheme,
        node_memory=0,
        wall=wall_of(scenario, facts.input_file),
        every_iteration=bool(scenario.training.every_iteration),
    )


def fault_plan(scenario: Scenario, scheme: Declaration, setup: PublicSettings, key: bytes) -> FaultPlan:
    roster, phases, iterations = Roster(setup.nodes), scheme.phase_names, scenario.training.iterations
    if not setup.retired:  # else it is the audit of a run of a release that had no such limit
        refuse_too_many_targets(scenario.fault, roster)
    return FaultPlan({spec: parse_in(roster, spec, phases, iterations, key) for spec in scenario.fault})


def _from_keys(kind: type[_Settings], scenario: Scenario, **converted: Any) -> _Settings:
    names = {field.name for field in fields(kind)}
    keys = {key: value for name in SECTIONS for key, value in getattr(scenario, name) if key in names}
    return kind(**keys | converted)


def _public(scenario: Scenario, scheme: Declaration, facts: Facts) -> PublicSettings:
    network = scenario.network
    training = scenario.training
    return _from_keys(
        PublicSettings,
        scenario,
        scheme=scheme.name,
        scheme_digest=facts.scheme.source.digest,
        files_digest=facts.scheme.source.files_digest,
        modules=facts.scheme.modules,
        bs_antennas=network.each("bs_antennas"),
        ue_antennas=network.each("ue_antennas"),
        ue_streams=network.each("ue_streams"),
        has_cpu=scheme.has_cpu,
        bs_power=_watts(network.bs_power_dbm),
        ue_power=_watts(network.ue_power_dbm),
        bs_noise=_watts(network.bs_noise_dbm),
        ue_noise=_watts(network.ue_noise_dbm),
        random_pilots=training.pilots == "random" and training.csi != "perfect",
        perfect_csi=training.csi == "perfect",
        random_start=training.start == "random",
        weights=tuple([1.0] * network.ues if training.weights is None else training.weights),
        backhaul_bits=scenario.backhaul.bits or 0,
        data_symbols=_data_symbols(scenario),
        reuse=training.pilots == "reuse",
        statistics=training.pilots == "reuse" or scheme.statistics,
        doppler=timing.doppler(scenario, scheme.radio_phases),
        subcarriers=scenario.ofdm.band,
        spacing_hz=1e3 * scenario.ofdm.spacing_khz if scenario.ofdm.subcarriers else 0.0,
        wideband=scheme.wideband,
        mirrored=_is_mirrored(scenario),
        known_los=scenario.channel.los_phase == "known" and _has_line_of_sight(scenario, facts),
    )


def _data_symbols(scenario: Scenario) -> int:
    """The length of a data block. Each subcarrier needs two symbols, to tell the gain from the noise."""
    asked = scenario.data.symbols
    F = scenario.ofdm.band
    return whole_symbols(max(asked, 2 * F), F) if asked else 0


def _is_mirrored(scenario: Scenario) -> bool:
    """Whether H is the conjugate of a file's frequency response, in which a delay turns the other way."""
    channel = scenario.channel
    named = [(word or "").strip().lower() for word in (channel.link, channel.preset)]
    return bool(scenario.ofdm.subcarriers and channel.file and {"downlink", "deepmimo"} & set(named))


def _has_line_of_sight(scenario: Scenario, facts: Facts) -> bool:
    setups = facts.input_file.setups if facts.input_file else None
    return scenario.channel.rician_k_db is not None or bool(setups and "rician_k_db" in setups.arrays)


def _air(
    scenario: Scenario, scheme: Declaration, backend: Capabilities, facts: Facts, setup: PublicSettings
) -> AirSettings:
    run = scenario.run
    assert run.seed is not None
    hz_per_ppb = scenario.channel.carrier_ghz
    radio = _from_keys(
        RadioErrors,
        scenario,
        bs_frequency_error_hz=hz_per_ppb * scenario.radio.bs_frequency_error_ppb,
        ue_frequency_error_hz=hz_per_ppb * scenario.radio.ue_frequency_error_ppb,
    )
    return _from_keys(
        AirSettings,
        scenario,
        key=root_key(run.seed),
        gain_db=gain_db(scenario),
        model=None if scenario.channel.file else _propagation(scenario, scheme, setup),
        file=described_file(scenario, facts.input_file),
        backhaul=scheme.has_backhaul,
        backhaul_delay=scheme.backhaul_delay if scenario.backhaul.delay is None else scenario.backhaul.delay,
        deadline_s=run.deadline_ms / 1000,
        realtime=run.realtime and backend.own_processes,
        largest_frame=0,
        radio=None if radio == RadioErrors() else radio,
        all_serve=scenario.training.clusters == "all",
        enforce_power=scenario.training.power_limit == "enforce",
        scores=tuple(score.name for score in asked_for(scenario.score)),
        score_files=facts.score_files,
        data_as_scored=True,
        iteration_s=0.0
        if Retired.FREE_DELAYS in setup.retired
        else timing.iteration_s(scenario, scheme.radio_phases),
        prefix=NORMAL_PREFIX if setup.subcarriers > 1 and scenario.ofdm.cyclic_prefix == "normal" else 0.0,
    )


def _propagation(scenario: Scenario, scheme: Declaration, setup: PublicSettings) -> Propagation:
    phases = 3 if Retired.UNAGED_PHASES in setup.retired else scheme.radio_phases
    network = scenario.network
    channel = scenario.channel
    return _from_keys(
        Propagation,
        scenario,
        bs_positions=_points(network.bs_positions)
        or geometry.grid(network.bs, network.spacing_m, network.bs_height_m, network.area_m),
        ue_positions=_points(network.ue_positions),
        rician_k=0.0 if channel.rician_k_db is None else 10 ** (channel.rician_k_db / 10),
        time_correlation=timing.time_correlation(scenario, phases),
        random_bs=network.layout == "random",
        doppler=setup.doppler,
        markov_doppler=0.0
        if Retired.FREE_DELAYS in setup.retired
        else timing.doppler(scenario, phases, "gauss-markov"),
        delay_spread_s=1e-9 * scenario.ofdm.delay_spread_ns if scenario.ofdm.band > 1 else 0.0,
    )


def _scaling(scenario: Scenario, scheme: Declaration, setup: PublicSettings, gain: float) -> Scaling:
    rule = scenario.training.power_scaling
    step_db = scenario.training.beta_step_db
    if scheme.percentile is not None:
        return Scaling(percentile=scheme.percentile, step_db=step_db)
    if rule == "strict":
        return Scaling(percentile=100, step_db=step_db)
    if isinstance(rule, float):
        return Scaling(fixed=rule)
    # A UE's streams share its power and its antennas. In a crowded network, each also gets less of the BSs'.
    antennas = sum(N / S**2 for N, S in zip(setup.ue_antennas, setup.streams, strict=True)) / setup.ues
    room = min(sum(setup.bs_antennas) / sum(setup.streams) / _PAPERS_ANTENNAS_PER_STREAM, 1)
    return Scaling(fixed=setup.ue_power * antennas * setup.bs_power * gain * room)


def _points(positions: str | list[list[float]] | None) -> Points:
    return tuple(map(tuple, positions)) if isinstance(positions, list) else ()


def _watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)
