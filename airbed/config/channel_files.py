"""The air's input file, of channels or of set-ups: how the air is to read it, and asking what it holds."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from airbed.config.scenario import FILE_KEYS, MODEL_KEYS, MOST_NODES, Channel, Scenario
from airlink.channel_file import BOOK, ChannelFile, SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.host import child
from airlink.host.files import stamp
from airlink.wire.control import Description
from nodes.loading.catalogue import Source

Describer = Callable[[ChannelFile], Description]
_DESCRIBE = "channel_server.files.describe:describe"
_DESCRIBE_S = 3600
_SETUP_KEYS = ("path_loss_exponent", "shadowing_db", "shadowing_decorrelation_m", "angular_spread_deg")
_described: dict[str, Description] = {}


def input_file(scenario: Scenario) -> ChannelFile | None:
    """How the air is to read it. Raises BadInput for keys that do not go with it."""
    channel = scenario.channel
    if channel.setups is not None:
        if channel.file is not None:
            raise BadInput(
                "channel.file gives the channels, and channel.setups their statistics. Remove one."
            )
        if channel.preset not in (None, BOOK):
            raise BadInput(f'channel.preset = {channel.preset!r}, but the only one for set-ups is "{BOOK}".')
        of_files = (key for key in FILE_KEYS if key not in ("preset", "accept"))
        _refuse(channel, of_files, "a channel file, and not for channel.setups. Remove it.")
        _refuse(
            channel,
            _SETUP_KEYS,
            "the built-in model's set-ups, and channel.setups replaces those. Remove one.",
        )
        return ChannelFile(channel.setups, preset=channel.preset, setups=True, sizes=_stated_sizes(scenario))
    if channel.preset == BOOK:
        raise BadInput(f'channel.preset = "{BOOK}" reads set-ups. Name their file in channel.setups.')
    if channel.file is None:
        _refuse(channel, FILE_KEYS, "a channel file. Set channel.file, or remove it.")
        return None
    _refuse(channel, MODEL_KEYS, "the built-in model, and channel.file replaces that. Remove one.")
    given = channel.model_dump(include={*FILE_KEYS} - {"accept"}, exclude_none=True)
    for key, side in (("pick_bs", "bs"), ("pick_ues", "ue")):
        if isinstance(pick := given.pop(key, 0), int):
            given[f"{side}_count"] = pick
        else:
            given[f"{side}_indices"] = _indices(key, pick)
    spans = (str(span).split("-") for span in given.get("skip_subcarriers", ()))
    given["skip_subcarriers"] = tuple((int(ends[0]), int(ends[-1])) for ends in spans)
    if channel.preset:
        given["sizes"] = _stated_sizes(scenario)
    return ChannelFile(given.pop("file"), subcarriers=scenario.ofdm.subcarriers or 0, **given)


def _stated_sizes(scenario: Scenario) -> dict[str, int]:
    network = scenario.network
    keys = ("bs", "ues", "bs_antennas", "ue_antennas")
    stated = {key: getattr(network, key) for key in keys if key in network.model_fields_set}
    return {key: max(size, default=0) if isinstance(size, list) else size for key, size in stated.items()}


def _refuse(channel: Channel, keys: Iterable[str], purpose: str) -> None:
    for key in keys:
        if getattr(channel, key) != Channel.model_fields[key].default:
            raise BadInput(f"channel.{key} is for {purpose}")


def _indices(key: str, pick: list[int]) -> tuple[int, ...]:
    if len(pick) > MOST_NODES:
        raise BadInput(f"channel.{key} lists {len(pick)} nodes, and the limit is {MOST_NODES}.")
    ((index, times),) = Counter(pick).most_common(1)
    if times > 1:
        raise BadInput(f"channel.{key} lists {index} more than once. Two nodes cannot share their channels.")
    return tuple(pick)


def gain_db(scenario: Scenario) -> float:
    """What the air adds to every link. The book's gains are over the noise in mW, so they get that back."""
    channel = scenario.channel
    return channel.gain_db + scenario.network.bs_noise_dbm if channel.preset == BOOK else channel.gain_db


def unit_snr_db(scenario: Scenario) -> float:
    """The SNR of a link whose gain in the file is 1."""
    return scenario.network.bs_power_dbm + gain_db(scenario) - scenario.network.ue_noise_dbm


def describe_in_subprocess(file: ChannelFile) -> Description:
    """Have an air process describe the file, so that this one never opens it."""
    try:
        now = stamp(Path(file.path))
    except OSError as error:
        raise BadInput(f"{file.key} = {file.path!r} cannot be read: {error.strerror}.") from None
    if found := _described.get(repr(file)):  # a sweep asks for each of its points
        with suppress(OSError):
            if found.stamp == now + "".join(stamp(Path(other)) for other in other_files(found)):
                return found
    try:
        found = _described[repr(file)] = child.call(_DESCRIBE, file, returns=Description, wait_s=_DESCRIBE_S)
    except child.NoAnswer:
        raise BadInput(f"The reader of {file.key} crashed or hung. Is the file whole?") from None
    return found


def survey_of(scenario: Scenario, found: Description) -> Survey | SetupSurvey:
    survey = found.survey if scenario.channel.setups is None else found.setups
    assert survey is not None
    return survey


def other_files(found: Description | None) -> tuple[str, ...]:
    """Those that the air's file links to for its values."""
    survey = found and (found.survey or found.setups)
    return survey.other_files if survey else ()


def described_file(scenario: Scenario, found: Description | None) -> ChannelFile | None:
    """The `input_file`, tied to the contents that were described."""
    file = input_file(scenario)
    if not (file and found):
        return None
    arrays = found.setups.arrays if found.setups else ()
    skipped = found.survey.skipped if found.survey else ()
    return replace(file, digest=found.digest, stamp=found.stamp, arrays=arrays, skipped=skipped)


def refuse_as_data(file: ChannelFile, found: Description, source: Source) -> None:
    """Every node is handed the scheme's modules and data files, so none of them may be the air's input."""
    inputs = [Path(path) for path in (file.path, *other_files(found))]
    for name, data in source.files:
        if sha256(data).hexdigest() == found.digest or any(_holds(path, data) for path in inputs):
            raise BadInput(
                f"The scheme's file {name!r} has the contents of {file.key}, so every node would be handed "
                f"all {'set-ups' if file.setups else 'channels'}. Take it out of the scheme."
            )


def _holds(path: Path, data: bytes) -> bool:
    """An air on another host has its file there, and only the digest can tell."""
    with suppress(OSError):
        return path.stat().st_size == len(data) and path.read_bytes() == data
    return False


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
