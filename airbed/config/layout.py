"""The network's sizes, the built-in model of its channels, and its radios."""

from pathlib import Path

from airbed.config.positions import read_positions
from airbed.config.scenario import MOST_NODES, Channel, Network, Scenario
from airbed.config.timing import ITERATION_MS, time_correlation
from airlink.errors import BadInput
from airlink.settings import Points, Propagation, Radio
from channel_server import geometry


def fit_to_positions(network: Network) -> None:
    """Read the position files into the scenario, and take B and K from them."""
    for key, count, height in (("bs_positions", "bs", network.bs_height_m), ("ue_positions", "ues", 0.0)):
        given = getattr(network, key)
        if given is not None:
            points = read_positions(Path(given)) if isinstance(given, str) else given
            if len(points) > MOST_NODES:
                raise BadInput(f"network.{key} has {len(points)} positions, and the limit is {MOST_NODES}.")
            setattr(network, key, [[*map(float, point), height][:3] for point in points])
            settle(network, count, len(points), f"network.{key}")


def antennas(network: Network, key: str, nodes: int) -> tuple[int, ...]:
    given = getattr(network, key)
    if isinstance(given, list) and len(given) != nodes:
        raise BadInput(
            f"network.{key} lists {len(given)} numbers for {nodes} nodes. Give one each, or one number."
        )
    return tuple(given) if isinstance(given, list) else (given,) * nodes


def check(scenario: Scenario) -> None:
    """Refuse keys of the world that make no sense together. The number of drops is known by now."""
    drops, realisations = scenario.run.drops or 1, scenario.channel.realisations
    if drops % realisations:
        raise BadInput(
            f"run.drops = {drops} does not fill set-ups of channel.realisations = {realisations}. "
            f"Use a multiple, such as {drops - drops % realisations + realisations}."
        )


def radio(scenario: Scenario) -> Radio | None:
    given = Radio(**scenario.radio.model_dump())
    return None if given == Radio() else given


def propagation(network: Network, channel: Channel) -> Propagation:
    return Propagation(
        bs_positions=_points(network.bs_positions)
        or geometry.grid(network.bs, network.spacing_m, network.bs_height_m),
        ue_positions=_points(network.ue_positions),
        spacing_m=network.spacing_m,
        path_loss_exponent=channel.path_loss_exponent,
        shadowing_db=channel.shadowing_db,
        rician_k=0.0 if channel.rician_k_db is None else 10 ** (channel.rician_k_db / 10),
        bs_correlation=channel.bs_correlation,
        ue_correlation=channel.ue_correlation,
        time_correlation=time_correlation(
            channel.speed_kmh, channel.carrier_ghz, channel.interval_ms or ITERATION_MS
        ),
    )


def _points(positions: str | list[list[float]] | None) -> Points:
    return tuple(map(tuple, positions)) if isinstance(positions, list) else ()


def settle(network: Network, key: str, size: int, source: str) -> None:
    given = getattr(network, key)
    if key in network.model_fields_set and set(given if isinstance(given, list) else [given]) != {size}:
        raise BadInput(f"network.{key} = {given}, but {source} has {size}. Remove network.{key}.")
    setattr(network, key, size)
