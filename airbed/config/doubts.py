"""The signs that the air's input file is misread. Each refuses a run, unless `channel.accept` names it.

The air finds those that the file shows alone. The ones here depend on the scenario too.
"""

import json
import math
from collections.abc import Iterator

from airbed.config.channel_files import counted, survey_of, unit_snr_db
from airbed.config.scenario import Scenario
from airlink.channel_file import BOOK, Doubt, SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.settings import PublicSettings
from airlink.wire.control import Description
from nodes.signals.delay_windows import shifts

_PLAUSIBLE_SNR_DB = (-20, 80)  # the paper's powers give 80 dB at −45 dB: a metre or two of free space
_EARLIEST_DELAY = -0.03  # in a stream's window
_FIRST_PATH = (-0.12, 0.25)  # in that window. Within these, a UE's offset costs ota-wideband 1 to 4%.
_USUAL_WINDOWS = 4  # in a symbol, for a scheme that has none. A late UE then misses most of the prefix.
_BLUR = (-1.0, 1.7)  # how far the estimate of a first path may be off, in symbols over F
_IN_TURN = ("gaps", "order", "delays")  # each spoils the signs of those after it


def refuse_misread(scenario: Scenario, found: Description | None, setup: PublicSettings) -> None:
    """Raises BadInput with every doubt that the user has not answered."""
    if found and (reasons := refusals(scenario, found, setup)):
        raise BadInput("\n".join(reasons))


def refusals(scenario: Scenario, found: Description, setup: PublicSettings | None = None) -> list[str]:
    """Without `setup`, those of a scheme that is not wideband."""
    survey = survey_of(scenario, found)
    doubts = [doubt for doubt in survey.doubts if doubt.first_drop < (scenario.run.drops or math.inf)]
    if all(doubt.name != "empty" for doubt in doubts):
        doubts += _of_empty_drops(scenario, found)
    doubts += _of_snr(scenario, found)
    if isinstance(survey, Survey):
        doubts += _of_delays(scenario, survey, setup)
    accepted = scenario.channel.accept or []
    unanswered = [doubt for doubt in doubts if doubt.name not in accepted]
    waiting = [name for name in _IN_TURN if any(doubt.name == name for doubt in unanswered)][1:]
    unanswered = [doubt for doubt in unanswered if doubt.name not in waiting]
    reasons = [doubt.text for doubt in unanswered]
    if unanswered and all(doubt.name for doubt in unanswered):
        names = dict.fromkeys([*accepted, *(doubt.name for doubt in unanswered)])
        reasons[-1] += f"\nIf the file is right as it is read, set channel.accept = {json.dumps([*names])}."
    return reasons


def _of_empty_drops(scenario: Scenario, found: Description) -> Iterator[Doubt]:
    survey = survey_of(scenario, found)
    channel = scenario.channel
    filled = survey.filled_drops * channel.realisations
    if survey.filled_drops == found.drops or filled >= (scenario.run.drops or math.inf):
        return
    of_channels = isinstance(survey, Survey)
    remedies = ["set channel.skip_empty_drops = true" if of_channels else "take them out of the file"]
    if survey.filled_drops + survey.empty_drops == found.drops:
        remedies.insert(0, f"set run.drops = {filled}")
    yield Doubt(
        "empty",
        f"channel.{channel.input_key} is all zero in {survey.empty_drops} of "
        f"{counted(found.drops, 'drop' if of_channels else 'set-up')}, and a rate of 0 would be averaged in "
        f"for each. To leave them out, {', or '.join(remedies)}.",
    )


def _of_snr(scenario: Scenario, found: Description) -> Iterator[Doubt]:
    snr_db = unit_snr_db(scenario) + 10 * math.log10(found.mean_gain)
    if not _PLAUSIBLE_SNR_DB[0] < snr_db < _PLAUSIBLE_SNR_DB[1]:
        key = scenario.channel.input_key
        cause = _cause(scenario, survey_of(scenario, found), too_high=snr_db > 0)
        yield Doubt("snr", f"The gains in channel.{key} imply an absurd mean SNR of {snr_db:.0f} dB. {cause}")


def _cause(scenario: Scenario, survey: Survey | SetupSurvey, too_high: bool) -> str:
    """Of an absurd SNR."""
    if isinstance(survey, Survey):
        if not too_high:
            return "It should hold complex amplitudes, not powers. channel.gain_db shifts every link."
        return (
            "If it is already divided by the noise in mW, set channel.gain_db = "
            f"{scenario.network.ue_noise_dbm:g}; if it holds fading alone, set that to the path gain."
        )
    over_noise = f"divided by the noise in mW, set channel.gain_db = {scenario.network.bs_noise_dbm:g}"
    if scenario.channel.preset == BOOK:
        return f'channel.preset = "{BOOK}" takes gains that are divided by the noise in mW, and only those.'
    if not too_high:
        return "gain_db is 10*log10 of a power gain, and R is linear. channel.gain_db shifts every link."
    if "gain_db" in survey.arrays and survey.weakest_gain >= 1:
        return (
            "None is below 0 dB. If they are linear, save 10*log10 of them; if they are path losses, "
            f"change their sign; and if they are {over_noise}."
        )
    if "gain_db" in survey.arrays and survey.strongest_gain == 1:
        return "The strongest is exactly 0 dB. If that marks a link with no gain, write -inf for it."
    return f"If they are {over_noise}; if they leave out the path gain, set it to that."


def _of_delays(scenario: Scenario, survey: Survey, setup: PublicSettings | None) -> Iterator[Doubt]:
    """A UE's first path belongs near 0. Later ones are possible, and their cost to a scheme is real."""
    windows = shifts(setup) if setup and setup.wideband else _USUAL_WINDOWS
    symbol_us = 1000 / scenario.ofdm.spacing_khz
    earliest = min(_FIRST_PATH[0] / windows, _BLUR[0] / scenario.ofdm.band)
    latest = max(_FIRST_PATH[1] / windows, _BLUR[1] / scenario.ofdm.band)
    offsets = [(one.ue, one.delay) for one in survey.offsets if not earliest <= one.at_least <= latest]
    found = ""
    if offsets:
        listed = ", ".join(f"{delay * symbol_us:.2g} µs for UE {ue}" for ue, delay in sorted(offsets))
        found = (
            f"channel.file has timing offsets: the delay of the first path, which should be near 0, reaches "
            f"{listed} (counted from 0). "
        )
    backwards = ""
    if setup and setup.wideband:
        mean = -survey.mean_delay if setup.mirrored else survey.mean_delay
        if mean < _EARLIEST_DELAY / windows:
            backwards = " If the delays run backwards, conjugate the file instead."
            found = found or (
                f"The mean delay in channel.file is {mean * symbol_us:.3g} µs, and a wideband scheme expects "
                "none below 0. "
            )
    if found and not scenario.channel.time_ues:
        remedy = "Set channel.time_ues = true, which times each UE to its first path in each drop."
        yield Doubt("delays", found + remedy + backwards)
