"""The network's sizes and its source of channels: the built-in model, or a file that the air describes."""

import subprocess
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from airbed.config.positions import read_positions
from airbed.config.scenario import FILE_KEYS, MODEL_KEYS, MOST_NODES, Channel, Network, Scenario
from airbed.config.timing import ITERATION_MS, time_correlation
from airlink.channel_file import ChannelFile
from airlink.codec import decode, encode
from airlink.control import Describe, Description
from airlink.errors import BadInput
from airlink.messages import Failure
from airlink.settings import Points, Propagation
from airlink.system import start_python
from channel_server import geometry

Describer = Callable[[ChannelFile], Description]
_DESCRIBE_S = 3600
_LARGEST = {"bs": MOST_NODES, "ues": MOST_NODES, "bs_antennas": 1024, "ue_antennas": 64}


def describe_apart(file: ChannelFile) -> Description:
    """Have an air process describe the file, so that this one never opens it."""
    try:
        status = Path(file.path).stat()
    except OSError as error:
        raise BadInput(f"channel.file = {file.path!r} cannot be read: {error.strerror}.") from None
    return _describe(encode(Describe(file)), (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=16)
def _describe(request: bytes, version: tuple[int, int]) -> Description:
    with start_python("channel_server", "describe", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as air:
        try:
            output = air.communicate(request, _DESCRIBE_S)[0]
        except subprocess.TimeoutExpired:
            output = b""
        finally:
            air.kill()
    answer = (
        decode(output)
        if output
        else Failure("The reader of channel.file crashed or hung. Is the file whole?")
    )
    if isinstance(answer, Description):
        return answer
    assert isinstance(answer, Failure)
    raise BadInput(answer.text)


def channel_file(channel: Channel) -> ChannelFile | None:
    given = {key: value for key in FILE_KEYS if (value := getattr(channel, key)) is not None}
    if channel.file is None:
        if given:
            raise BadInput(
                f"channel.{next(iter(given))} is for a channel file. Set channel.file, or remove it."
            )
        return None
    for key in MODEL_KEYS:
        if getattr(channel, key) != Channel.model_fields[key].default:
            raise BadInput(
                f"channel.{key} is for the built-in model, and channel.file replaces that. Remove one."
            )
    return ChannelFile(given.pop("file"), **given)


def fit_to_file(scenario: Scenario, found: Description) -> None:
    """Take B, K, M, N and the number of drops from the file."""
    for key, largest in _LARGEST.items():
        if (size := getattr(found, key)) > largest:
            raise BadInput(
                f"channel.file has {key} = {size}, and the limit is {largest}. Check channel.axes."
            )
        _settle(scenario.network, key, size, "channel.file")
    if (scenario.run.drops or 0) > found.drops:
        raise BadInput(f"run.drops = {scenario.run.drops}, but channel.file holds only {found.drops} drops.")
    scenario.run.drops = scenario.run.drops or found.drops


def fit_to_positions(network: Network) -> None:
    """Read the position files into the scenario, and take B and K from them."""
    for key, count, height in (("bs_positions", "bs", network.bs_height_m), ("ue_positions", "ues", 0.0)):
        given = getattr(network, key)
        if given is not None:
            points = read_positions(Path(given)) if isinstance(given, str) else given
            if len(points) > MOST_NODES:
                raise BadInput(f"network.{key} has {len(points)} positions, and the limit is {MOST_NODES}.")
            setattr(network, key, [[*map(float, point), height][:3] for point in points])
            _settle(network, count, len(points), f"network.{key}")


def antennas(network: Network, key: str, nodes: int) -> tuple[int, ...]:
    given = getattr(network, key)
    if isinstance(given, list) and len(given) != nodes:
        raise BadInput(
            f"network.{key} lists {len(given)} numbers for {nodes} nodes. Give one each, or one number."
        )
    return tuple(given) if isinstance(given, list) else (given,) * nodes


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


def _settle(network: Network, key: str, size: int, source: str) -> None:
    given = getattr(network, key)
    if key in network.model_fields_set and set(given if isinstance(given, list) else [given]) != {size}:
        raise BadInput(f"network.{key} = {given}, but {source} has {size}. Remove network.{key}.")
    setattr(network, key, size)
