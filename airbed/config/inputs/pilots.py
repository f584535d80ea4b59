"""Supplied pilots: the keys of [training] that they fill in, and those that contradict them."""

from airbed.config.scenario import Scenario
from airlink.channel_file import BOOK, PilotSurvey
from airlink.errors import BadInput
from airlink.subcarriers import whole_symbols
from nodes.loading.declaration import Declaration


def check(scenario: Scenario, pilots: PilotSurvey) -> None:
    """Refuse a pilot that is out of range, and a kind of pilots that the file contradicts."""
    training = scenario.training
    length = training.pilot_length
    needed = pilots.highest + 1
    entry = f"In channel.setups, {pilots.highest_entry}"
    from_one = _may_count_from_one(scenario, pilots)
    if length is not None and needed > length:
        remedy = f"Set it to {needed} or more, or leave it out."
        if from_one and needed == length + 1:
            remedy = "No UE has pilot 0, so the pilots look counted from 1. Subtract 1 from them."
        raise BadInput(f"{entry} is out of range for training.pilot_length = {length}. {remedy}")
    if length is None and from_one:
        raise BadInput(
            f"{entry} is the highest pilot and no UE has pilot 0, so the pilots look counted from 1. "
            f"Subtract 1 from them. If pilot 0 is meant to be unused, set training.pilot_length = {needed}."
        )
    if length is None and needed > scenario.network.ues:
        raise BadInput(
            f"{entry} is out of range: {scenario.network.ues} UEs need no more pilots than that. "
            f"If some are meant to be unused, set training.pilot_length to {needed} or more."
        )
    if training.pilots == "random":
        raise BadInput(
            'training.pilots = "random", but channel.setups gives each UE one of the orthogonal pilots. '
            "Remove the key, or the pilots from the set-ups."
        )
    if pilots.shared_entries and training.pilots == "orthogonal" and "pilots" in training.model_fields_set:
        raise BadInput(
            f'training.pilots = "orthogonal", but in channel.setups {pilots.shared_entries} are the same '
            'pilot. Set it to "reuse", or remove the pilots from the set-ups.'
        )


def choose(scenario: Scenario, scheme: Declaration, pilots: PilotSurvey) -> None:
    """Fill in the kind of pilots and their length.

    Where no two UEs share one, reused pilots are orthogonal ones in another order. So a run that cannot
    reuse pilots takes those.
    """
    training = scenario.training
    network = scenario.network
    streams = network.each("ue_streams")
    obstacle = _obstacle_to_reuse(scenario, scheme, streams)
    if obstacle and pilots.shared_entries:
        raise BadInput(
            f"In channel.setups, {pilots.shared_entries} are the same pilot, and {obstacle}. "
            "Change that, give each UE its own pilot, or remove the pilots from the set-ups."
        )
    if obstacle:
        training.pilots = "orthogonal"
    elif "pilots" not in training.model_fields_set:
        training.pilots = "reuse"
    if training.pilot_length is None:
        each = network.each("ue_antennas") if scheme.antenna_pilots else streams
        least = max(pilots.highest + 1, sum(each) if obstacle else 0)
        training.pilot_length = whole_symbols(least, scenario.ofdm.band)


def warnings(scenario: Scenario, pilots: PilotSurvey) -> list[str]:
    length = scenario.training.pilot_length
    if length is None or length <= pilots.highest or not _may_count_from_one(scenario, pilots):
        return []
    return ["No UE in channel.setups has pilot 0, so the pilots look counted from 1. They count from 0."]


def _may_count_from_one(scenario: Scenario, pilots: PilotSurvey) -> bool:
    return pilots.lowest > 0 and scenario.channel.preset != BOOK


def _obstacle_to_reuse(scenario: Scenario, scheme: Declaration, streams: tuple[int, ...]) -> str:
    if not scheme.reuse or scheme.antenna_pilots:
        return (
            f"the scheme {scheme.name} cannot work with reused pilots (one that can says so with reuse=True)"
        )
    if scenario.training.csi == "perfect":
        return 'reused pilots cannot give training.csi = "perfect"'
    if max(streams) > 1:
        return "reused pilots need network.ue_streams = 1"
    return ""
