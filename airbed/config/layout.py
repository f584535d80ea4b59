"""The network's sizes, the built-in model of its channels, and its radios."""

from pathlib import Path

from airbed.config.positions import read_positions
from airbed.config.scenario import MOST_NODES, Network, Scenario
from airbed.config.timing import time_correlation
from airlink.errors import BadInput
from airlink.settings import Points, Propagation, Radio
from channel_server.physics import geometry


def fit_to_positions(network: Network) -> None:
    """Read the position files into the scenario, and take B and K from them."""
    for key, count, height in (("bs_positions", "bs", network.bs_height_m), ("ue_positions", "ues", 0.0)):
        given = getattr(network, key)
        if given is not None:
            points = read_positions(Path(given)) if isinstance(given, str) else given
            if len(points) > MOST_NODES:
                raise BadInput(f"network.{key} has {len(points)} positions, and the limit is {MOST_NODES}.")
            setattr(network, key, [[*map(float, point), height][:3] for point in points])
            set_size(network, count, len(points), f"network.{key}")


def antennas(network: Network, key: str, nodes: int) -> tuple[int, ...]:
    given = getattr(network, key)
    if isinstance(given, list) and len(given) != nodes:
        raise BadInput(
            f"network.{key} lists {len(given)} numbers for {nodes} nodes. Give one each, or one number."
        )
    return tuple(given) if isinstance(given, list) else (given,) * nodes


def check(scenario: Scenario) -> None:
    """Refuse network and channel keys that make no sense together. The number of drops is known by now.

    Where the area is given and the spacing is not, it fills in the spacing that spreads the grid over it.
    """
    channel = scenario.channel
    if channel.input_file is None:
        _check_area(scenario.network)
    elif scenario.training.pilots == "reuse":
        check_statistics(scenario, 'training.pilots = "reuse"')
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
    drops = scenario.run.drops or 1
    realisations = scenario.channel.realisations
    if drops % realisations:
        raise BadInput(
            f"run.drops = {drops} does not fill set-ups of channel.realisations = {realisations}. "
            f"Use a multiple, such as {drops - drops % realisations + realisations}."
        )


def check_statistics(scenario: Scenario, who: str) -> None:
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
        for x, y, _ in _points(getattr(network, key)):
            if min(x, y) < 0 or max(x, y) > side:
                raise BadInput(
                    f"network.{key} has ({x:g}, {y:g}), outside the square from (0, 0) to ({side:g}, "
                    f"{side:g}) of network.area_m. Move the positions, or enlarge the area."
                )
    if network.layout == "grid" and not network.bs_positions:
        columns = geometry.grid_columns(network.bs)
        if "spacing_m" not in network.model_fields_set:
            network.spacing_m = side / columns
        span = (columns - 1) * network.spacing_m
        if span > side or (span == side and network.wrap_around):  # opposite edges are one line then
            raise BadInput(
                f"{columns} BSs in a row, network.spacing_m = {network.spacing_m:g} apart, do not fit in "
                f"network.area_m = {side:g}. Remove network.spacing_m to spread them evenly."
            )


def radio(scenario: Scenario) -> Radio | None:
    given = Radio(**scenario.radio.model_dump())
    return None if given == Radio() else given


def propagation(scenario: Scenario, doppler: float) -> Propagation:
    network = scenario.network
    channel = scenario.channel
    return Propagation(
        bs_positions=_points(network.bs_positions)
        or geometry.grid(network.bs, network.spacing_m, network.bs_height_m, network.area_m),
        ue_positions=_points(network.ue_positions),
        spacing_m=network.spacing_m,
        path_loss_exponent=channel.path_loss_exponent,
        shadowing_db=channel.shadowing_db,
        rician_k=0.0 if channel.rician_k_db is None else 10 ** (channel.rician_k_db / 10),
        bs_correlation=channel.bs_correlation,
        ue_correlation=channel.ue_correlation,
        time_correlation=time_correlation(channel),
        random_bs=network.layout == "random",
        area_m=network.area_m,
        wrap_around=network.wrap_around,
        shadowing_decorrelation_m=channel.shadowing_decorrelation_m,
        angular_spread_deg=channel.angular_spread_deg,
        doppler=doppler,
        delay_spread_s=1e-9 * scenario.ofdm.delay_spread_ns if scenario.ofdm.band > 1 else 0.0,
    )


def _points(positions: str | list[list[float]] | None) -> Points:
    return tuple(map(tuple, positions)) if isinstance(positions, list) else ()


def set_size(network: Network, key: str, size: int, source: str) -> None:
    given = getattr(network, key)
    if key in network.model_fields_set and set(given if isinstance(given, list) else [given]) != {size}:
        raise BadInput(f"network.{key} = {given}, but {source} has {size}. Remove network.{key}.")
    setattr(network, key, size)
