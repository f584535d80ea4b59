"""A scenario's supplied set-ups: the air describes them, and the network takes their sizes."""

import math
from collections.abc import Iterator
from pathlib import Path

from airbed.config.channel_files import LARGEST, PLAUSIBLE_SNR_DB, counted, link_facts, range_db
from airbed.config.inputs import pilots
from airbed.config.scenario import FILE_KEYS, Channel, Scenario
from airlink.channel_file import BOOK, ChannelFile, SetupSurvey
from airlink.errors import BadInput
from airlink.settings import PublicSettings
from airlink.wire.codec import MAX_FRAME_BYTES
from airlink.wire.control import Description

_REPLACED_KEYS = ("path_loss_exponent", "shadowing_db", "shadowing_decorrelation_m", "angular_spread_deg")
_MOST_DROPS = 10_000_000


def setups_file(channel: Channel) -> ChannelFile:
    assert channel.setups is not None
    if channel.file is not None:
        raise BadInput("channel.file gives the channels, and channel.setups their statistics. Remove one.")
    if channel.preset not in (None, BOOK):
        raise BadInput(f'channel.preset = {channel.preset!r}, but the only one for set-ups is "{BOOK}".')
    for key in FILE_KEYS:
        if key != "preset" and getattr(channel, key) is not None:
            raise BadInput(f"channel.{key} is for a channel file, and not for channel.setups. Remove it.")
    for key in _REPLACED_KEYS:
        if getattr(channel, key) != Channel.model_fields[key].default:
            raise BadInput(
                f"channel.{key} is for the built-in model's set-ups, and channel.setups replaces those. "
                "Remove one."
            )
    return ChannelFile(channel.setups, preset=channel.preset, setups=True)


def gain_db(scenario: Scenario) -> float:
    """What the air adds to every link. The book's gains are over the noise in mW, so they get that back."""
    channel = scenario.channel
    return channel.gain_db + scenario.network.bs_noise_dbm if channel.preset == BOOK else channel.gain_db


def fit_to_file(scenario: Scenario, found: Description) -> None:
    """Take B, K, the number of drops, and M where it has that, from the file."""
    survey = _survey(found)
    network = scenario.network
    for key, positions in (("bs", network.bs_positions), ("ues", network.ue_positions)):
        if isinstance(positions, list) and len(positions) != getattr(found, key):
            raise BadInput(
                f"network.{key[:2]}_positions has {len(positions)} positions, but channel.setups has "
                f"{counted(getattr(found, key), key[:2].upper())}: {_first_reading(survey)}."
            )
    for key in ("bs", "ues", "bs_antennas"):
        if (size := getattr(found, key)) > LARGEST[key]:
            raise BadInput(
                f"channel.setups has {key} = {size}, and the limit is {LARGEST[key]}. "
                f"Check the order of its axes: {_first_reading(survey)}."
            )
        if size:
            network.set_size(key, size, f"channel.setups, where {_first_reading(survey)},")
    _check_fading(scenario, survey)
    if survey.pilots:
        pilots.check(scenario, survey.pilots)
    realisations = scenario.channel.realisations
    most = found.drops * realisations
    drops = scenario.run.drops = scenario.run.drops or most
    if drops > most:
        raise BadInput(
            f"run.drops = {drops}, but channel.setups holds only {counted(found.drops, 'set-up')} of "
            f"channel.realisations = {realisations}. Lower run.drops to {most}, or raise that."
        )
    if drops > _MOST_DROPS:
        raise BadInput(f"channel.setups gives {drops} drops, and the limit is {_MOST_DROPS}. Set run.drops.")


def _check_fading(scenario: Scenario, survey: SetupSurvey) -> None:
    """The keys that shape the fading hold only where the file leaves that open."""
    channel = scenario.channel
    arrays = survey.arrays
    for key, given, replacing in (
        ("bs_correlation", channel.bs_correlation > 0, ("R",)),
        ("rician_k_db", channel.rician_k_db is not None, ("rician_k_db", "R")),
    ):
        for array in replacing:
            if given and array in arrays:
                raise BadInput(f"{array} in channel.setups replaces channel.{key}. Remove the key.")
    has_factors = "rician_k_db" in arrays or channel.rician_k_db is not None
    antennas = scenario.network.bs_antennas
    if (
        has_factors
        and "los" not in arrays
        and max(antennas if isinstance(antennas, list) else [antennas]) > 1
    ):
        source = "rician_k_db in channel.setups" if "rician_k_db" in arrays else "channel.rician_k_db"
        raise BadInput(
            f"{source} gives the links a line of sight, and set-ups have no positions to give its direction. "
            "Add the array los, with each link's array response."
        )
    if "los" in arrays and not has_factors:
        raise BadInput("los in channel.setups needs each link's K-factor. Add the array rician_k_db.")


def check_run(scenario: Scenario, setup: PublicSettings, found: Description) -> list[str]:
    """The refusals and warnings that depend on the scheme and on how it is run."""
    survey = _survey(found)
    M = found.bs_antennas
    size = 16 * found.bs * found.ues * (M * M * ("R" in survey.arrays) + M + 2)
    if scenario.run.record and size > MAX_FRAME_BYTES:
        raise BadInput(
            f"One set-up of channel.setups takes {size >> 20} MiB, and a recording holds at most "
            f"{MAX_FRAME_BYTES >> 20} MiB for one. Set run.record = false, or make the network smaller."
        )
    if "serves" in survey.arrays and not setup.statistics:
        return [
            f"The clusters in channel.setups (serves) have no effect: the BSs of {setup.scheme} get no "
            "statistics here, so each serves every UE."
        ]
    return []


def warnings(scenario: Scenario, found: Description) -> list[str]:
    """What looks wrong in the file."""
    survey = _survey(found)
    of_pilots = pilots.warnings(scenario, survey.pilots) if survey.pilots else []
    return [*_snr_warnings(scenario, found), *survey.doubts, *of_pilots, *_unserved_warnings(survey)]


def _snr_warnings(scenario: Scenario, found: Description) -> Iterator[str]:
    survey = _survey(found)
    snr_db = _snr_db(scenario) + 10 * math.log10(found.mean_gain)
    if PLAUSIBLE_SNR_DB[0] < snr_db < PLAUSIBLE_SNR_DB[1]:
        return
    over_noise = f"divided by the noise in mW, set channel.gain_db = {scenario.network.bs_noise_dbm:g}"
    if scenario.channel.preset == BOOK:
        cause = f'channel.preset = "{BOOK}" takes gains that are divided by the noise in mW, and only those.'
    elif snr_db < 0:
        cause = "gain_db is 10*log10 of a power gain, and R is linear. channel.gain_db shifts every link."
    elif "gain_db" in survey.arrays and survey.weakest_gain >= 1:
        cause = (
            "None is below 0 dB. If they are linear, save 10*log10 of them; if they are path losses, "
            f"change their sign; and if they are {over_noise}."
        )
    elif "gain_db" in survey.arrays and survey.strongest_gain == 1:
        cause = "The strongest is exactly 0 dB. If that marks a link with no gain, write -inf for it."
    else:
        cause = f"If they are {over_noise}; if they leave out the path gain, set it to that."
    yield f"The gains in channel.setups imply an absurd mean SNR of {snr_db:.0f} dB. {cause}"


def _unserved_warnings(survey: SetupSurvey) -> Iterator[str]:
    for count, (setup, ue), why in (
        (survey.unlinked_cases, survey.first_unlinked, "it has no gain at any BS. Its rate of 0 counts"),
        (
            survey.unserved_cases,
            survey.first_unserved,
            "it is in the cluster of no BS at which it has a gain. Where clusters hold, its rate of 0 counts",
        ),
    ):
        if count:
            others = f" There {'is' if count == 2 else 'are'} {counted(count - 1, 'more such case')}."
            yield (
                f"No BS serves UE {ue} in set-up {setup} of channel.setups (counted from 0): {why} "
                f"in the means.{others * (count > 1)}"
            )


def overview(scenario: Scenario, found: Description) -> str:
    """One line on what was read, which a run shows before it starts."""
    survey = _survey(found)
    antennas = f" with {counted(found.bs_antennas, 'antenna')}" if found.bs_antennas else ""
    return (
        f"{Path(str(scenario.channel.setups)).name}: {counted(found.drops, 'set-up')} of "
        f"{counted(found.bs, 'BS')}{antennas} and {counted(found.ues, 'UE')}, "
        f"from {', '.join(survey.readings)}; link gains {range_db(survey, gain_db(scenario))}, "
        f"SNRs {range_db(survey, _snr_db(scenario))}"
        + (f"; {counted(survey.empty_links, 'link')} empty" if survey.empty_links else "")
    )


def facts(scenario: Scenario, found: Description) -> list[tuple[str, str]]:
    """The overview at length, as the rows of a table."""
    survey = _survey(found)
    links = counted(found.drops * found.bs * found.ues, "link")
    used = "by the built-in rule"
    if survey.pilots:
        sharing = "which UEs share" if survey.pilots.shared_entries else "one for each UE"
        used = f"{survey.pilots.lowest} to {survey.pilots.highest}, {sharing}"
    clusters = "by the built-in rule"
    if "serves" in survey.arrays:
        fewest, most = survey.serving_bs
        clusters = f"{fewest} to " * (fewest != most) + f"{counted(most, 'BS')} for each UE"
    return [
        *((name, f"read as {axes}") for name, axes in survey.readings.items()),
        ("set-ups", str(found.drops)),
        ("BSs (B)", str(found.bs)),
        ("UEs (K)", str(found.ues)),
        ("BS antennas (M)", str(found.bs_antennas or "as network.bs_antennas says")),
        *link_facts(scenario, survey, gain_db(scenario), _snr_db(scenario)),
        ("empty", f"{survey.empty_links} of {links}" if survey.empty_links else "nothing"),
        ("pilots", used),
        ("clusters", clusters),
    ]


def _survey(found: Description) -> SetupSurvey:
    assert found.setups is not None
    return found.setups


def _first_reading(survey: SetupSurvey) -> str:
    return next((f"{name} is read as {axes}" for name, axes in survey.readings.items()), "it was read")


def _snr_db(scenario: Scenario) -> float:
    """That of a link whose gain in the file is 1."""
    return scenario.network.bs_power_dbm + gain_db(scenario) - scenario.network.ue_noise_dbm
