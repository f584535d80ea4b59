"""A scenario's channel file: the air describes it, and the network takes its sizes."""

import math
import subprocess
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from airbed.config.layout import settle
from airbed.config.scenario import FILE_KEYS, MODEL_KEYS, MOST_NODES, Channel, Scenario
from airlink.channel_file import ChannelFile
from airlink.codec import decode, encode
from airlink.control import Describe, Description
from airlink.errors import BadInput
from airlink.messages import Failure
from airlink.system import start_python

Describer = Callable[[ChannelFile], Description]
_DESCRIBE_S = 3600
_PLAUSIBLE_SNR_DB = (-20, 110)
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
        settle(scenario.network, key, size, "channel.file")
    if (scenario.run.drops or 0) > found.drops:
        raise BadInput(f"run.drops = {scenario.run.drops}, but channel.file holds only {found.drops} drops.")
    scenario.run.drops = scenario.run.drops or found.drops


def warnings(scenario: Scenario, found: Description) -> list[str]:
    """What looks wrong in the file."""
    network = scenario.network
    snr_db = (
        network.bs_power_dbm
        + 10 * math.log10(found.mean_gain)
        + scenario.channel.gain_db
        - network.ue_noise_dbm
    )
    if _PLAUSIBLE_SNR_DB[0] < snr_db < _PLAUSIBLE_SNR_DB[1]:
        return []
    cause = (
        f"If it is already divided by the noise in mW, set channel.gain_db = {network.ue_noise_dbm:g}; "
        "if it holds fading alone, set that to the path gain."
        if snr_db > 0
        else "It should hold complex amplitudes, not powers. channel.gain_db shifts every link."
    )
    return [f"The gains in channel.file imply an absurd mean SNR of {snr_db:.0f} dB. {cause}"]


def overview(scenario: Scenario, found: Description) -> str:
    """One line on what was read, which a run shows before it starts."""
    return f"{Path(str(scenario.channel.file)).name}: {found.bs} BSs, {found.ues} UEs, {found.drops} drops"
