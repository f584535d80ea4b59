"""The sizes, drops and pilots that a scenario takes from the air's input file, and what contradicts it."""

from airbed.config.channel_files import counted, survey_of
from airbed.config.scenario import MOST_NODES, Scenario
from airlink.channel_file import BOOK, PilotSurvey, SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.subcarriers import whole_symbols
from airlink.wire.control import Description
from nodes.loading.declaration import Declaration

# For each key of [network] that counts nodes: the key that picks them, their noun, and their positions' key.
SIDES = {"bs": ("pick_bs", "BS", "bs_positions"), "ues": ("pick_ues", "UE", "ue_positions")}
_LARGEST = {"bs": MOST_NODES, "ues": MOST_NODES, "bs_antennas": 1024, "ue_antennas": 64}
_MOST_DROPS = 10_000_000


def fit_to_file(scenario: Scenario, found: Description) -> None:
    """Take B, K, the number of drops, and M and N where it has those, from the file."""
    if isinstance(survey := survey_of(scenario, found), Survey):
        _fit_to_channels(scenario, found, survey)
    else:
        _fit_to_setups(scenario, found, survey)


def _fit_to_channels(scenario: Scenario, found: Description, survey: Survey) -> None:
    network = scenario.network
    channel = scenario.channel
    stated = {key: getattr(network, key) for key in SIDES if key in network.model_fields_set}
    if survey.question and stated != {"bs": found.bs, "ues": found.ues}:
        raise BadInput(f"channel.file {channel.file}: {survey.question}")
    for key in SIDES:
        _pick(scenario, survey, key)
    for key, largest in _LARGEST.items():
        pick = SIDES[key][0] if key in SIDES else None
        if (size := getattr(found, key)) > largest:
            remedy = f"Serve some of them with channel.{pick}, or check" if pick else "Check"
            raise BadInput(
                f"channel.file has {key} = {size}, and the limit is {largest}. {remedy} channel.axes."
            )
        network.set_size(key, size, f"channel.{pick}" if pick and getattr(channel, pick) else "channel.file")
    drops = scenario.run.drops = scenario.run.drops or found.drops
    counts = [
        f"channel.{key} = {n}" for key, *_ in SIDES.values() if isinstance(n := getattr(channel, key), int)
    ]
    if not counts and drops > found.drops:
        raise BadInput(
            f"run.drops = {drops}, but channel.file holds only {found.drops} drops. "
            "For more, draw the UEs of each with a count in channel.pick_ues."
        )
    if (usable := survey.usable_drops) < min(drops, found.drops):
        otherwise = f"set run.drops = {usable}" if usable else "choose another drop with channel.index"
        if usable == survey.filled_drops:
            raise BadInput(
                f"Drop {usable} of channel.file (counted from 0) is all zero, so no node can be drawn from "
                f"it. Set channel.skip_empty_drops = true, or {otherwise}."
            )
        raise BadInput(
            f"Drop {usable} of channel.file (counted from 0) has too few nodes with a link for "
            f"{' and '.join(counts)}. Pick fewer, or {otherwise}."
        )


def _pick(scenario: Scenario, survey: Survey, key: str) -> None:
    """Check the pick. Of positions for all the file's nodes, keep those of the listed ones."""
    network = scenario.network
    name, noun, positions = SIDES[key]
    pick = getattr(scenario.channel, name)
    held = getattr(survey, key)
    points = getattr(network, positions)
    if isinstance(pick, int):
        if pick > (linked := held - getattr(survey, f"empty_{key}")):
            raise BadInput(
                f"channel.{name} = {pick}, but only {linked} of {counted(held, noun)} in channel.file "
                "have a link."
            )
        if points:
            raise BadInput(
                f"channel.{name} = {pick} draws other {noun}s for each drop, so network.{positions} "
                "cannot place them. Remove one."
            )
    elif pick is None and key in network.model_fields_set and (given := getattr(network, key)) < held:
        raise BadInput(
            f"network.{key} = {given}, but channel.file has {held}. Remove network.{key}, "
            f"or draw that many with channel.{name} = {given}."
        )
    elif (unlisted := getattr(survey, f"unlisted_{key}")) and points and len(points) == len(pick) + unlisted:
        setattr(network, positions, [points[index] for index in pick])
        setattr(network, key, len(pick))


def _fit_to_setups(scenario: Scenario, found: Description, survey: SetupSurvey) -> None:
    network = scenario.network
    reading = next((f"{name} is read as {axes}" for name, axes in survey.readings.items()), "it was read")
    for key, (_, noun, positions) in SIDES.items():
        if isinstance(points := getattr(network, positions), list) and len(points) != getattr(found, key):
            raise BadInput(
                f"network.{positions} has {len(points)} positions, but channel.setups has "
                f"{counted(getattr(found, key), noun)}: {reading}."
            )
    for key in ("bs", "ues", "bs_antennas"):
        if (size := getattr(found, key)) > _LARGEST[key]:
            raise BadInput(
                f"channel.setups has {key} = {size}, and the limit is {_LARGEST[key]}. "
                f"Check the order of its axes: {reading}."
            )
        if size:
            network.set_size(key, size, f"channel.setups, where {reading},")
    _check_fading(scenario, survey)
    if survey.pilots:
        _check_pilots(scenario, survey.pilots)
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
    most = max(antennas) if isinstance(antennas, list) else antennas
    if has_factors and "los" not in arrays and most > 1:
        source = "rician_k_db in channel.setups" if "rician_k_db" in arrays else "channel.rician_k_db"
        raise BadInput(
            f"{source} gives the links a line of sight, and set-ups have no positions to give its direction. "
            "Add the array los, with each link's array response."
        )
    if "los" in arrays and not has_factors:
        raise BadInput("los in channel.setups needs each link's K-factor. Add the array rician_k_db.")


def _check_pilots(scenario: Scenario, pilots: PilotSurvey) -> None:
    """Refuse a pilot that is out of range, and a kind of pilots that the file contradicts."""
    training = scenario.training
    length = training.pilot_length
    needed = pilots.highest + 1
    entry = f"In channel.setups, {pilots.highest_entry}"
    from_one = may_count_from_one(scenario, pilots)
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


def choose_pilots(scenario: Scenario, scheme: Declaration, pilots: PilotSurvey) -> None:
    """Fill in the kind of pilots and their length.

    Where no two UEs share one, reused pilots are orthogonal ones in another order. So a run that cannot
    reuse pilots takes those.
    """
    training = scenario.training
    obstacle = obstacle_to_reuse(scenario, scheme)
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
        each = scenario.network.each("ue_antennas" if scheme.antenna_pilots else "ue_streams")
        least = max(pilots.highest + 1, sum(each) if obstacle else 0)
        training.pilot_length = whole_symbols(least, scenario.ofdm.band)


def may_count_from_one(scenario: Scenario, pilots: PilotSurvey) -> bool:
    return pilots.lowest > 0 and scenario.channel.preset != BOOK


def obstacle_to_reuse(scenario: Scenario, scheme: Declaration) -> str:
    if not scheme.reuse or scheme.antenna_pilots:
        return (
            f"the scheme {scheme.name} cannot work with reused pilots (one that can says so with reuse=True)"
        )
    if scenario.training.csi == "perfect":
        return 'reused pilots cannot give training.csi = "perfect"'
    if max(scenario.network.each("ue_streams")) > 1:
        return "reused pilots need network.ue_streams = 1"
    return ""
