"""A scenario's channel file: the air describes it, and the network takes its sizes."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from airbed.config.scenario import FILE_KEYS, MODEL_KEYS, MOST_NODES, Channel, Scenario
from airlink.channel_file import BOOK, ChannelFile, SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.host import child
from airlink.host.files import stamp
from airlink.wire.control import Description

Describer = Callable[[ChannelFile], Description]
_DESCRIBE = "channel_server.files.describe:describe"
_DESCRIBE_S = 3600
PLAUSIBLE_SNR_DB = (
    -20,
    80,
)  # the paper's powers give 80 dB at a gain of −45 dB: a metre or two of free space
_PICKS = {"bs": ("pick_bs", "BS", "bs_positions"), "ues": ("pick_ues", "UE", "ue_positions")}
LARGEST = {"bs": MOST_NODES, "ues": MOST_NODES, "bs_antennas": 1024, "ue_antennas": 64}
_described: dict[str, Description] = {}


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


def other_files(found: Description | None) -> tuple[str, ...]:
    """Those that the air's file links to for its values."""
    survey = found and (found.survey or found.setups)
    return survey.other_files if survey else ()


def channel_file(channel: Channel, subcarriers: int) -> ChannelFile | None:
    if channel.preset == BOOK:
        raise BadInput(f'channel.preset = "{BOOK}" reads set-ups. Name their file in channel.setups.')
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
    for key, side in (("pick_bs", "bs"), ("pick_ues", "ue")):
        if isinstance(pick := given.pop(key, 0), int):
            given[f"{side}_count"] = pick
        else:
            given[f"{side}_indices"] = _indices(key, pick)
    return ChannelFile(given.pop("file"), subcarriers=subcarriers, **given)


def _indices(key: str, pick: list[int]) -> tuple[int, ...]:
    if len(pick) > MOST_NODES:
        raise BadInput(f"channel.{key} lists {len(pick)} nodes, and the limit is {MOST_NODES}.")
    ((index, times),) = Counter(pick).most_common(1)
    if times > 1:
        raise BadInput(f"channel.{key} lists {index} more than once. Two nodes cannot share their channels.")
    return tuple(pick)


def fit_to_file(scenario: Scenario, found: Description) -> None:
    """Take B, K, M, N and the number of drops from the file."""
    network = scenario.network
    channel = scenario.channel
    survey = _survey(found)
    stated = {key: getattr(network, key) for key in _PICKS if key in network.model_fields_set}
    if survey.question and stated != {"bs": found.bs, "ues": found.ues}:
        raise BadInput(f"channel.file {channel.file}: {survey.question}")
    for key in _PICKS:
        _check_pick(scenario, found, key)
        _pick_positions(scenario, found, key)
    for key, largest in LARGEST.items():
        pick = _PICKS[key][0] if key in _PICKS else None
        if (size := getattr(found, key)) > largest:
            remedy = f"Serve some of them with channel.{pick}, or check" if pick else "Check"
            raise BadInput(
                f"channel.file has {key} = {size}, and the limit is {largest}. {remedy} channel.axes."
            )
        network.set_size(key, size, f"channel.{pick}" if pick and getattr(channel, pick) else "channel.file")
    drops = scenario.run.drops = scenario.run.drops or found.drops
    counts = [
        f"channel.{key} = {n}" for key, *_ in _PICKS.values() if isinstance(n := getattr(channel, key), int)
    ]
    if not counts and drops > found.drops:
        raise BadInput(
            f"run.drops = {drops}, but channel.file holds only {found.drops} drops. "
            "For more, draw the UEs of each with a count in channel.pick_ues."
        )
    if (usable := survey.usable_drops) < min(drops, found.drops):
        otherwise = f"set run.drops = {usable}" if usable else "choose another drop with channel.index"
        raise BadInput(
            f"Drop {usable} of channel.file (counted from 0) has too few nodes with a link for "
            f"{' and '.join(counts)}. Pick fewer, or {otherwise}."
        )


def _check_pick(scenario: Scenario, found: Description, key: str) -> None:
    network = scenario.network
    survey = _survey(found)
    name, noun, positions = _PICKS[key]
    pick = getattr(scenario.channel, name)
    held = getattr(survey, key)
    if isinstance(pick, int):
        if pick > (linked := held - getattr(survey, f"empty_{key}")):
            raise BadInput(
                f"channel.{name} = {pick}, but only {linked} of {counted(held, noun)} in channel.file "
                "have a link."
            )
        if getattr(network, positions):
            raise BadInput(
                f"channel.{name} = {pick} draws other {noun}s for each drop, so network.{positions} "
                "cannot place them. Remove one."
            )
    elif pick is None and key in network.model_fields_set and (given := getattr(network, key)) < held:
        raise BadInput(
            f"network.{key} = {given}, but channel.file has {held}. Remove network.{key}, "
            f"or draw that many with channel.{name} = {given}."
        )


def _pick_positions(scenario: Scenario, found: Description, key: str) -> None:
    """Of positions for all the file's nodes, keep those of the listed ones."""
    name, _, positions = _PICKS[key]
    pick = getattr(scenario.channel, name)
    points = getattr(scenario.network, positions)
    unlisted = getattr(_survey(found), f"unlisted_{key}")
    if unlisted and points and len(points) == len(pick) + unlisted:
        setattr(scenario.network, positions, [points[index] for index in pick])
        setattr(scenario.network, key, len(pick))


def warnings(scenario: Scenario, found: Description) -> list[str]:
    """What looks wrong in the file."""
    return [*_snr_warnings(scenario, found), *_survey(found).doubts, *_empty_warnings(scenario, found)]


def _snr_warnings(scenario: Scenario, found: Description) -> Iterator[str]:
    snr_db = _snr_db(scenario, found.mean_gain)
    if not PLAUSIBLE_SNR_DB[0] < snr_db < PLAUSIBLE_SNR_DB[1]:
        cause = (
            "If it is already divided by the noise in mW, set channel.gain_db = "
            f"{scenario.network.ue_noise_dbm:g}; if it holds fading alone, set that to the path gain."
            if snr_db > 0
            else "It should hold complex amplitudes, not powers. channel.gain_db shifts every link."
        )
        yield f"The gains in channel.file imply an absurd mean SNR of {snr_db:.0f} dB. {cause}"


def _empty_warnings(scenario: Scenario, found: Description) -> Iterator[str]:
    """A count draws only nodes that have a link, so the others do it no harm."""
    survey = _survey(found)
    channel = scenario.channel
    if survey.filled_drops < min(scenario.run.drops or found.drops, found.drops):
        trailing = survey.filled_drops + survey.empty_drops == found.drops
        remedy = f"Set run.drops = {survey.filled_drops}" if trailing else "Take them out of the file"
        yield (
            f"channel.file is all zero in {survey.empty_drops} of {counted(found.drops, 'drop')}, and a rate "
            f"of 0 is averaged in for each. {remedy} to leave them out."
        )
    sides = (
        ("ues", survey.empty_ues, survey.ue_gaps, "Their rates of 0 are averaged in."),
        ("bs", survey.empty_bs, survey.bs_gaps, "They serve nobody."),
    )
    for key, empty, gaps, effect in sides:
        name, noun, _ = _PICKS[key]
        if (empty or gaps) and not isinstance(getattr(channel, name), int):
            where = [f"for {empty} of {counted(getattr(survey, key), noun)} in every drop"] if empty else []
            if gaps:
                where.append(
                    f"for {'other' if empty else 'some'} {noun}s in some drops ({counted(gaps, 'case')})"
                )
            yield (
                f"channel.file is all zero {', and '.join(where)}. {effect} "
                f"A count in channel.{name} draws only {noun}s that have a link."
            )
    drawn_bs = isinstance(channel.pick_bs, int)
    drawn_ues = isinstance(channel.pick_ues, int)
    live_drops = found.drops - survey.empty_drops
    live_links = found.drops * survey.bs * survey.ues - survey.empty_links
    complete = live_links == live_drops * (survey.bs - survey.empty_bs) * (survey.ues - survey.empty_ues)
    if drawn_bs and not drawn_ues and not complete:
        yield (
            "Some links in channel.file are zero, so a UE may have none to the BSs that are drawn, and a "
            "rate of 0. A count in channel.pick_ues draws only UEs that have one."
        )


def overview(scenario: Scenario, found: Description) -> str:
    """One line on what was read, which a run shows before it starts."""
    survey = _survey(found)
    bs = _nodes(found.bs, survey.bs + survey.unlisted_bs, "BS")
    ues = _nodes(found.ues, survey.ues + survey.unlisted_ues, "UE")
    return (
        f"{Path(str(scenario.channel.file)).name}: "
        f"{bs} with {counted(found.bs_antennas, 'antenna')}, "
        f"{ues} with {counted(found.ue_antennas, 'antenna')}, "
        f"{_drops(scenario, found)}; link gains {range_db(survey, scenario.channel.gain_db)}, "
        f"SNRs {range_db(survey, _snr_db(scenario, 1))}"
        + (f"; {counted(survey.empty_links, 'link')} empty" if survey.empty_links else "")
    )


def facts(scenario: Scenario, found: Description) -> list[tuple[str, str]]:
    """The overview at length, as the rows of a table."""
    survey = _survey(found)
    empty = [
        f"{part} of {counted(whole, noun)}"
        for part, whole, noun in (
            (survey.empty_links, found.drops * survey.bs * survey.ues, "link"),
            (survey.empty_drops, found.drops, "drop"),
            (survey.empty_bs, survey.bs, "BS"),
            (survey.empty_ues, survey.ues, "UE"),
        )
        if part
    ]
    return [
        ("BSs (B)", str(found.bs) if found.bs == survey.bs else f"{found.bs}, drawn from {survey.bs}"),
        ("UEs (K)", str(found.ues) if found.ues == survey.ues else f"{found.ues}, drawn from {survey.ues}"),
        ("BS antennas (M)", str(found.bs_antennas)),
        ("UE antennas (N)", str(found.ue_antennas)),
        ("drops", str(found.drops)),
        *([("subcarriers (F)", str(F))] if (F := scenario.ofdm.subcarriers) else []),
        *link_facts(scenario, survey, scenario.channel.gain_db, _snr_db(scenario, 1)),
        ("empty", ", ".join(empty) or "nothing"),
    ]


def link_facts(
    scenario: Scenario, survey: Survey | SetupSurvey, gain_db: float, snr_db: float
) -> list[tuple[str, str]]:
    """The rows for the links' gains and SNRs, which are the file's gains shifted by these decibels."""
    network = scenario.network
    median_db = 10 * math.log10(survey.median_gain)
    powers = f"{network.bs_power_dbm:g} dBm from a BS over {network.ue_noise_dbm:g} dBm of noise"
    return [
        ("link gain", f"{range_db(survey, gain_db)}, median {median_db + gain_db:.0f} dB"),
        ("link SNR", f"{range_db(survey, snr_db)}, median {median_db + snr_db:.0f} dB, for {powers}"),
    ]


def _drops(scenario: Scenario, found: Description) -> str:
    F = scenario.ofdm.subcarriers
    return counted(found.drops, "drop") + (f" of {counted(F, 'subcarrier')}" if F else "")


def _survey(found: Description) -> Survey:
    assert found.survey is not None
    return found.survey


def _snr_db(scenario: Scenario, gain: float) -> float:
    network = scenario.network
    return network.bs_power_dbm + 10 * math.log10(gain) + scenario.channel.gain_db - network.ue_noise_dbm


def range_db(survey: Survey | SetupSurvey, shift_db: float) -> str:
    low, high = (10 * math.log10(gain) + shift_db for gain in (survey.weakest_gain, survey.strongest_gain))
    return f"{round(low)} to {round(high)} dB"


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def _nodes(picked: int, held: int, noun: str) -> str:
    return counted(held, noun) if picked == held else f"{picked} of {counted(held, noun)}"
