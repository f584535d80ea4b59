"""The refusals of keys that do not go together or with the scheme, and the warnings about a run."""

from collections.abc import Iterator

from airbed.config import inputs, ofdm
from airbed.config.channel_files import other_files
from airbed.config.facts import Facts
from airbed.config.idle_keys import idle_keys
from airbed.config.request import Capabilities
from airbed.config.scenario import Network, Scenario
from airlink.errors import BadInput
from airlink.scores import LEAST_REALISATIONS, SCORES, BySetup
from airlink.settings import PublicSettings
from airlink.subcarriers import whole_symbols
from channel_server.physics import geometry
from nodes.loading import catalogue
from nodes.loading.declaration import Declaration
from orchestrator.plan import Plan


def check(scenario: Scenario, plan: Plan, backend: Capabilities, facts: Facts) -> list[str]:
    """Raises BadInput if the resolved scenario cannot run, and else returns its warnings."""
    setup, scheme, found = plan.setup, plan.scheme, facts.input_file
    if found and plan.air_settings.file:
        inputs.refuse_as_data(plan.air_settings.file, found, plan.source)
    if backend.containers and (others := other_files(found)):
        raise BadInput(
            f"channel.{scenario.channel.input_key} takes its values from {others[0]}, and a container gets "
            f"one file only. Save the {'set-ups' if scenario.channel.setups else 'channels'} in one file."
        )
    _check_network(scenario)
    ofdm.check(scenario, scheme)
    if scheme.statistics:
        _check_statistics(scenario, f"The scheme {scheme.name}")
    if setup.several_streams:
        _check_streams(setup, scheme)
    if setup.reuse:
        _check_reuse(setup, scheme)
    else:
        _check_pilots(setup, scheme)
    return [
        *scenario._warnings,
        *(inputs.check_run(scenario, setup, found) if found else ()),
        *facts.scheme.warnings,
        *_warnings(scenario, plan),
        *ofdm.warnings(scenario, plan, found.survey if found else None),
        *idle_keys(scenario, plan, backend),
    ]


def _check_network(scenario: Scenario) -> None:
    channel = scenario.channel
    if channel.input_file is None:
        _check_area(scenario.network)
    elif scenario.training.pilots == "reuse":
        _check_statistics(scenario, 'training.pilots = "reuse"')
    if channel.angular_spread_deg is not None and channel.bs_correlation:
        raise BadInput(
            "channel.angular_spread_deg and channel.bs_correlation each set the correlation between a BS's "
            "antennas. Remove one."
        )
    if scenario.training.tolerance is not None and scenario.radio.drift_deg:
        raise BadInput(
            "training.tolerance ends a drop when it settles, so it would hide radio.drift_deg. "
            "Remove one of them."
        )
    if scenario.training.tolerance is not None and (scenario.fault or channel.speed_kmh):
        raise BadInput(
            "training.tolerance ends a drop when it settles, so it would hide faults and a moving channel. "
            "Remove one of them."
        )
    weights, ues = scenario.training.weights, scenario.network.ues
    if weights is not None and len(weights) != ues:
        raise BadInput(f"training.weights lists {len(weights)} numbers for {ues} UEs. Give one each.")
    drops = scenario.run.drops or 1
    realisations = scenario.channel.realisations
    if drops % realisations:
        raise BadInput(
            f"run.drops = {drops} does not fill set-ups of channel.realisations = {realisations}. "
            f"Use a multiple, such as {drops - drops % realisations + realisations}."
        )


def _check_statistics(scenario: Scenario, who: str) -> None:
    """Refuse a channel file where `who` needs each link's covariance."""
    if scenario.channel.file is not None:
        raise BadInput(
            f"{who} needs each link's covariance, which channel.file cannot give: a file does not say "
            "which of its drops share their positions. Use the built-in model, channel.setups, or a scheme "
            "and pilots that need no statistics, such as local-mmse with orthogonal pilots."
        )


def _check_area(network: Network) -> None:
    side = network.area_m
    if network.layout == "random" and network.bs_positions:
        raise BadInput('network.layout = "random" and network.bs_positions both place the BSs. Remove one.')
    if side is None:
        if network.wrap_around:
            raise BadInput("network.wrap_around needs the square that wraps around. Set network.area_m.")
        return
    for key in ("bs_positions", "ue_positions"):
        for x, y, _ in getattr(network, key) or ():
            if min(x, y) < 0 or max(x, y) > side:
                raise BadInput(
                    f"network.{key} has ({x:g}, {y:g}), outside the square from (0, 0) to ({side:g}, "
                    f"{side:g}) of network.area_m. Move the positions, or enlarge the area."
                )
    if network.layout == "grid" and not network.bs_positions:
        columns = geometry.grid_columns(network.bs)
        span = (columns - 1) * network.spacing_m
        if span > side or (span == side and network.wrap_around):  # opposite edges are one line then
            raise BadInput(
                f"{columns} BSs in a row, network.spacing_m = {network.spacing_m:g} apart, do not fit in "
                f"network.area_m = {side:g}. Remove network.spacing_m to spread them evenly."
            )


def _check_streams(setup: PublicSettings, scheme: Declaration) -> None:
    if not scheme.streams:
        raise BadInput(
            f"The scheme {scheme.name} handles one stream per UE. Set network.ue_streams = 1, or, if it does "
            "handle more, declare it with Scheme(streams=True)."
        )
    for k, (S, N) in enumerate(zip(setup.streams, setup.ue_antennas, strict=True)):
        if S > N:
            raise BadInput(
                f"network.ue_streams gives ue-{k} {S} streams, and it has {N} antenna(s). "
                f"Lower it to {N}, or raise network.ue_antennas."
            )


def _check_reuse(setup: PublicSettings, scheme: Declaration) -> None:
    if not scheme.reuse or scheme.antenna_pilots:
        able = [name for name in catalogue.BUILT_IN if catalogue.load(catalogue.find(name)).reuse]
        raise BadInput(
            f"The scheme {scheme.name} cannot work with reused pilots. Choose one of {', '.join(able)}, "
            "or other training.pilots. A scheme of your own says that it can with Scheme(reuse=True)."
        )
    if setup.perfect_csi:
        raise BadInput('UEs that share a pilot give no perfect CSI. Remove training.csi or pilots = "reuse".')
    if setup.several_streams:
        raise BadInput(
            "Reused pilots serve one stream per UE. Set network.ue_streams = 1, or use other pilots."
        )


def _check_pilots(setup: PublicSettings, scheme: Declaration) -> None:
    tau = setup.pilot_length
    each = setup.streams
    whom = "streams" if setup.several_streams else "UEs"
    if scheme.antenna_pilots:
        each = setup.ue_antennas
        whom = "UE antennas"
    if not setup.random_pilots and tau < sum(each):
        other = "" if setup.perfect_csi or setup.wideband else ', or set training.pilots = "random"'
        raise BadInput(
            f"training.pilot_length = {tau} is too short for orthogonal pilots for {sum(each)} {whom}. "
            f"Make it at least {whole_symbols(sum(each), setup.subcarriers)}{other}."
        )
    if tau < max(each):
        raise BadInput(
            f"training.pilot_length = {tau} is less than a UE's {max(each)} "
            f"{whom.removeprefix('UE ')}. Raise it."
        )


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
            link = " for the downlink" if plan.setup.uplink else ""
            yield f"This run gives no {score.name.replace('_', ' ')}{link}: {why}."
        elif isinstance(score.gathering, BySetup) and channel.realisations < LEAST_REALISATIONS:
            yield (
                f"The {score.in_a_sentence} comes out too high from only {channel.realisations} "
                f"realisations. Raise channel.realisations to {LEAST_REALISATIONS} or more."
            )
