"""What a user is shown of the air's input file: one line, a table, and its warnings."""

import math
from collections.abc import Iterator
from pathlib import Path

from airbed.config.channel_files import counted, gain_db, survey_of, unit_snr_db
from airbed.config.fitting import SIDES, may_count_from_one
from airbed.config.scenario import Scenario
from airlink.channel_file import SetupSurvey, Survey
from airlink.wire.control import Description


def overview(scenario: Scenario, found: Description) -> str:
    """One line on what was read, which a run shows before it starts."""
    antennas = f" with {counted(found.bs_antennas, 'antenna')}" if found.bs_antennas else ""
    if isinstance(survey := survey_of(scenario, found), Survey):
        bs = _nodes(found.bs, survey.bs + survey.unlisted_bs, "BS")
        ues = _nodes(found.ues, survey.ues + survey.unlisted_ues, "UE")
        band = f" of {counted(F, 'subcarrier')}" if (F := scenario.ofdm.subcarriers) else ""
        sizes = f"{bs}{antennas}, {ues} with {counted(found.ue_antennas, 'antenna')}, "
        sizes += counted(found.drops, "drop") + band
        sizes += f" in {counted(survey.scenes, 'scene')}" if survey.scenes < found.drops else ""
        sizes += f", without {counted(len(survey.skipped), 'empty drop')}" if survey.skipped else ""
        sizes += "".join(f"; {what} {how}" for what, how in _changes(scenario))
    else:
        sizes = f"{counted(found.drops, 'set-up')} of {counted(found.bs, 'BS')}{antennas} and "
        sizes += f"{counted(found.ues, 'UE')}, from {', '.join(survey.readings)}"
    empty = f"; {counted(survey.empty_links, 'link')} empty" if survey.empty_links else ""
    return (
        f"{Path(str(scenario.channel.input_file)).name}: {sizes}; link gains "
        f"{_range_db(survey, gain_db(scenario))}, SNRs {_range_db(survey, unit_snr_db(scenario))}{empty}"
    )


def facts(scenario: Scenario, found: Description) -> list[tuple[str, str]]:
    """The overview at length, as the rows of a table."""
    survey = survey_of(scenario, found)
    network = scenario.network
    shift_db, snr_db = gain_db(scenario), unit_snr_db(scenario)
    median_db = 10 * math.log10(survey.median_gain)
    powers = f"{network.bs_power_dbm:g} dBm from a BS over {network.ue_noise_dbm:g} dBm of noise"
    links = [
        ("link gain", f"{_range_db(survey, shift_db)}, median {median_db + shift_db:.0f} dB"),
        ("link SNR", f"{_range_db(survey, snr_db)}, median {median_db + snr_db:.0f} dB, for {powers}"),
    ]
    if isinstance(survey, Survey):
        empty = _shares(
            (survey.empty_links, found.drops * survey.bs * survey.ues, "link"),
            (survey.empty_drops, found.drops, "drop"),
            (survey.empty_bs, survey.bs, "BS"),
            (survey.empty_ues, survey.ues, "UE"),
        )
        return [
            ("BSs (B)", _drawn(found.bs, survey.bs)),
            ("UEs (K)", _drawn(found.ues, survey.ues)),
            ("BS antennas (M)", str(found.bs_antennas)),
            ("UE antennas (N)", str(found.ue_antennas)),
            ("drops", str(found.drops)),
            *([("scenes", str(survey.scenes))] if survey.scenes < found.drops else []),
            *([("left out", counted(len(survey.skipped), "empty drop"))] if survey.skipped else []),
            *([("subcarriers (F)", str(F))] if (F := scenario.ofdm.subcarriers) else []),
            *_changes(scenario),
            *links,
            ("empty", empty),
        ]
    used = "by the built-in rule"
    if survey.pilots:
        sharing = "which UEs share" if survey.pilots.shared_entries else "one for each UE"
        used = f"{survey.pilots.lowest} to {survey.pilots.highest}, {sharing}"
    by_rule = scenario.training.clusters == "book" or not (scenario.training.clusters or survey.pilots)
    clusters = "by the built-in rule" if by_rule else "every BS serves every UE"
    if "serves" in survey.arrays:
        fewest, most = survey.serving_bs
        clusters = (f"{fewest} to " if fewest != most else "") + f"{counted(most, 'BS')} for each UE"
    return [
        *((name, f"read as {axes}") for name, axes in survey.readings.items()),
        ("set-ups", str(found.drops)),
        ("BSs (B)", str(found.bs)),
        ("UEs (K)", str(found.ues)),
        ("BS antennas (M)", str(found.bs_antennas or "as network.bs_antennas says")),
        *links,
        ("empty", _shares((survey.empty_links, found.drops * found.bs * found.ues, "link"))),
        ("pilots", used),
        ("clusters", clusters),
    ]


def _changes(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Where a run's channels are not the file's own."""
    channel, wideband = scenario.channel, scenario.ofdm.band > 1
    if spans := channel.skip_subcarriers:
        how = " (cut off at an edge, and else rebuilt from their neighbours)" if wideband else ""
        yield "skipped subcarriers", ", ".join(map(str, spans)) + how
    if channel.time_ues and wideband:
        yield "each UE", "timed to its first path"


def warnings(scenario: Scenario, found: Description) -> Iterator[str]:
    """What may surprise in a file that is read rightly. doubts.py has the signs that it is not."""
    survey = survey_of(scenario, found)
    if isinstance(survey, Survey):
        yield from _empty_warnings(scenario, found, survey)
    else:
        yield from _setup_warnings(scenario, survey)


def _empty_warnings(scenario: Scenario, found: Description, survey: Survey) -> Iterator[str]:
    """A count draws only nodes that have a link, so the others do it no harm."""
    channel = scenario.channel
    sides = (
        ("ues", survey.empty_ues, survey.ue_gaps, "Their rates of 0 are averaged in."),
        ("bs", survey.empty_bs, survey.bs_gaps, "They serve nobody."),
    )
    for key, empty, gaps, effect in sides:
        name, noun, _ = SIDES[key]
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


def _setup_warnings(scenario: Scenario, survey: SetupSurvey) -> Iterator[str]:
    yield from survey.notes
    pilots, length = survey.pilots, scenario.training.pilot_length
    if pilots and length and length > pilots.highest and may_count_from_one(scenario, pilots):
        yield "No UE in channel.setups has pilot 0, so the pilots look counted from 1. They count from 0."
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
                f"in the means.{others if count > 1 else ''}"
            )


def _range_db(survey: Survey | SetupSurvey, shift_db: float) -> str:
    low, high = (10 * math.log10(gain) + shift_db for gain in (survey.weakest_gain, survey.strongest_gain))
    return f"{round(low)} to {round(high)} dB"


def _shares(*counts: tuple[int, int, str]) -> str:
    return ", ".join(f"{part} of {counted(whole, noun)}" for part, whole, noun in counts if part) or "nothing"


def _drawn(picked: int, held: int) -> str:
    return str(held) if picked == held else f"{picked}, drawn from {held}"


def _nodes(picked: int, held: int, noun: str) -> str:
    return counted(held, noun) if picked == held else f"{picked} of {counted(held, noun)}"
