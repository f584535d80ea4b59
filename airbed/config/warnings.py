"""The warnings about a run: what may mislead in its rates, and keys and faults that change nothing in it."""

from collections.abc import Iterator

from airbed.config import surveys, timing
from airbed.config.facts import Facts
from airbed.config.request import FAIR_GRID_DB, Capabilities
from airbed.config.scenario import SECTIONS, Scenario
from airlink.channel_file import Survey
from airlink.names import BS
from airlink.scores import ESTIMATED
from airlink.settings import PublicSettings
from airlink.wire.messages import BACKHAUL
from nodes.signals.delay_windows import shifts
from orchestrator.faults.effects import why_idle
from orchestrator.plan import Plan

_LATEST_DELAY = 0.4  # in a stream's window


def about(scenario: Scenario, plan: Plan, backend: Capabilities, facts: Facts) -> Iterator[str]:
    scheme, found = plan.scheme, facts.input_file
    yield from scenario._warnings
    if found:
        yield from surveys.warnings(scenario, found)
        if found.setups and "serves" in found.setups.arrays and not plan.setup.statistics:
            yield (
                f"The clusters in channel.setups (serves) have no effect: the BSs of {scheme.name} get no "
                "statistics here, so each serves every UE."
            )
    yield from facts.scheme.warnings
    if scheme.own_downlink:
        yield (
            f"{scheme.name} overrides downlink(). That changes what the UEs hear in training, "
            "but the score and the data phase use W."
        )
    if plan.setup.subcarriers > 1 and plan.setup.wideband and found and found.survey:
        yield from _misplaced_delays(plan.setup, found.survey)
    if plan.setup.ofdm:
        yield from _of_lengths(scenario, plan.setup)
    yield from idle_keys(scenario, plan, backend)


def _of_lengths(scenario: Scenario, setup: PublicSettings) -> Iterator[str]:
    channel = scenario.channel
    lasts_ms = timing.iteration_ms(scenario)
    if channel.interval_ms and lasts_ms > 1.01 * channel.interval_ms:
        yield (
            f"Three phases of these blocks last {lasts_ms:.3g} ms, and the network's time moves on by only "
            f"{channel.interval_ms:.3g} ms, as channel.interval_ms asks. Remove that key to charge for them."
        )


def _misplaced_delays(setup: PublicSettings, survey: Survey) -> Iterator[str]:
    delay = -survey.mean_delay if setup.mirrored else survey.mean_delay
    if delay > (last := _LATEST_DELAY / shifts(setup)):
        us = 1e6 / setup.spacing_hz
        yield (
            f"The mean delay in channel.file is {delay * us:.3g} µs, and a wideband scheme expects it "
            f"from 0 to about {last * us:.3g} µs. Time the UEs with channel.time_ues, or use a "
            "longer training.pilot_length."
        )


def idle_keys(scenario: Scenario, plan: Plan, backend: Capabilities) -> Iterator[str]:
    """A key that has its default is never named, since a run folder's scenario spells those out."""
    named = set()
    for applies, why, keys in _cases(scenario, plan, backend):
        for key in keys.split() if applies else ():
            section, name = key.split(".")
            value = getattr(getattr(scenario, section), name)
            if value != SECTIONS[section].model_fields[name].default and key not in named:
                named.add(key)
                yield f"{key} has no effect: {why}."
    if plan.source.trusted and plan.setup.options.get("lsfd") and not plan.setup.uplink:
        yield "training.options.lsfd has no effect: it is for the uplink. Add --uplink."
    for spec, fault in plan.faults.faults.items():
        if reason := why_idle(plan, fault):
            yield f"The fault {spec} has no effect: {reason}."


def _cases(scenario: Scenario, plan: Plan, backend: Capabilities) -> list[tuple[bool, str, str]]:
    """Whether each case holds, why its keys do nothing then, and those keys."""
    network = scenario.network
    channel = scenario.channel
    scheme = plan.scheme
    delays = any(fault.holds for fault in plan.air_settings.faults)
    placed = bool(network.bs_positions and network.ue_positions)
    file = plan.air_settings.file
    timed_by_positions = file and file.setups and "distance_m" not in file.arrays and placed
    wraps_delays = (
        timed_by_positions and plan.setup.subcarriers > 1 and network.wrap_around and network.area_m
    )
    as_fair_sets_it = (
        scenario.training.beta_step_db == FAIR_GRID_DB
    )  # a stored scenario says nothing of --fair
    from_file = f"the {'gains' if channel.setups else 'channels'} come from channel.{channel.input_key}"
    return [
        (bool(channel.input_file), from_file, "network.spacing_m network.layout"),
        (bool(channel.input_file) and not wraps_delays, from_file, "network.area_m network.wrap_around"),
        (bool(channel.input_file and not network.bs_positions), from_file, "network.bs_height_m"),
        (placed, "every position is given", "network.spacing_m"),
        (network.layout == "random" and bool(network.area_m), "the BSs stand at random", "network.spacing_m"),
        (not channel.speed_kmh, "channel.speed_kmh is 0", "channel.motion"),
        (
            not (channel.speed_kmh or scenario.radio.frequency_keys),
            "channel.speed_kmh is 0, and no oscillator has a frequency error",
            "channel.carrier_ghz",
        ),
        (
            not plan.setup.ofdm,
            "the air is narrowband until ofdm.subcarriers is set",
            "ofdm.spacing_khz ofdm.delay_spread_ns ofdm.cyclic_prefix radio.bs_clock_error_ns",
        ),
        (
            plan.setup.subcarriers == 1,
            "no delay turns a lone subcarrier",
            "ofdm.delay_spread_ns ofdm.cyclic_prefix radio.bs_clock_error_ns",
        ),
        (
            not {*(scenario.score.extra or ())} - {ESTIMATED.asked_by},
            "it is for --score nr, and for scores of your own",
            "score.bandwidth_mhz",
        ),
        (not plan.setup.known_los, "no link has a line of sight", "channel.los_phase"),
        (not channel.shadowing_db, "channel.shadowing_db is 0", "channel.shadowing_decorrelation_m"),
        (
            max(plan.setup.bs_antennas) == 1,
            "each BS has one antenna",
            "channel.bs_correlation channel.angular_spread_deg",
        ),
        (max(plan.setup.ue_antennas) == 1, "each UE has one antenna", "channel.ue_correlation"),
        (not plan.setup.reuse, "without reused pilots, each BS serves every UE", "training.clusters"),
        (plan.setup.perfect_csi, 'training.csi = "perfect" uses orthogonal pilots', "training.pilots"),
        (scheme.percentile is not None, f"{scheme.name} chooses its own β", "training.power_scaling"),
        (not plan.schedule.uplinks, f"{scheme.name} has no uplink that β scales", "training.power_scaling"),
        (
            plan.schedule.scaling.fixed is not None and not as_fair_sets_it,
            "β is fixed beforehand",
            "training.beta_step_db",
        ),
        (plan.one_shot, f"{scheme.name} does not iterate", "training.tolerance"),
        (
            plan.designs_once and plan.source.trusted,
            f"{scheme.name} does not iterate",
            "training.step training.start",
        ),
        (not plan.setup.modules, f"the code of {scheme.name} never reads it", " ".join(scheme.ignored_keys)),
        (
            not plan.air_settings.backhaul,
            f"{scheme.name} uses no backhaul" + (" outside planning" if scheme.planning else ""),
            "backhaul.delay backhaul.bits backhaul.allowed",
        ),
        (
            not any((phase.kind, phase.sender) == (BACKHAUL, BS) for phase in scheme.iteration),
            f"the BSs of {scheme.name} send nothing over the backhaul once the iterations have begun",
            "backhaul.delay",
        ),
        (
            not backend.own_processes,
            f"the {backend.name} back end does not wait in real time",
            "run.realtime",
        ),
        (
            not (plan.air_settings.realtime or delays),
            "there is no delay in ms and no real time",
            "run.deadline_ms",
        ),
        (
            backend.own_processes and not backend.scheduler,
            f"the {backend.name} back end has no workers",
            "run.workers",
        ),
        (
            not (backend.own_processes and backend.scheduler),
            "no node runs on a cluster's worker",
            "run.air_address",
        ),
    ]
