"""What each verdict claims where it is a yes, for the terminal, audit.json and the report alike.

docs/isolation.md has the check behind each sentence. None may say more than its check shows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from airlink.names import CONTAINER

_WALL_NAMES = {"landlock": "Landlock", CONTAINER: "a container each"}
CONCLUSIONS = {
    "yes": "The audit passed.",
    "no": "The audit found a violation.",
    "could not check": "The audit could not check this run. That is no pass, and no finding against it.",
}


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """What a run's claims depend on."""

    backhaul: bool = False  # one was allowed, and used
    statistics: bool = False  # each BS was given those of its own links
    planning: bool = False  # the scheme had such phases
    shared_process: bool = False  # the nodes ran in the air's
    tolerant: bool = False  # it was recorded by a release whose replies need not repeat bit for bit
    unwalled: bool = False  # the live nodes had no whole wall, and their code is not known
    # These are of a user's scheme only. A built-in one's text is known.
    foreseeable: tuple[str, ...] = ()  # keys of FORESEEABLE
    noiseless: bool = False  # a BS could be heard with next to no noise


FORESEEABLE = {
    "file": "the channel file, which its author could have seen",
    "setups": "the supplied set-ups, which its author could have seen",
    "seed": "the channels, as its author could have known the seed",
}


def wall_in_words(parts: list[str]) -> str:
    return " and ".join(_WALL_NAMES.get(part, part) for part in parts) or "none"


def claims(run: Circumstances = Circumstances()) -> dict[str, list[str]]:
    blind = ["What each BS sent does not depend on how its antennas are numbered or rotated."]
    if run.noiseless:
        blind.append(
            "That holds to 10⁻⁵ of each block, and this run has too little noise to bury what is fainter."
        )
    return {
        "passed": list(_passed(run)),
        "blind": blind,
        "fair": ["The run kept the rules. Compare its score with others at an equal bill."],
    }


def _passed(run: Circumstances) -> Iterator[str]:
    given = "its code, its own links' statistics" if run.statistics else "its code"
    ways = "over the air or from planning" if run.planning else "over the air"
    if run.backhaul:
        yield "No isolation is claimed: the scheme used a backhaul, which was allowed and is on the bill."
    elif run.unwalled:
        yield (
            f"No BS was handed another's channel state by the air. Beyond {given} and public values, all "
            f"that shaped what it sent came {ways}."
        )
    else:
        yield (
            f"No BS was handed another's channel state. Beyond {given} and public values, all it knew "
            f"came {ways}."
        )
    if run.planning:
        yield (
            "Statistics were shared in planning, before any fading of their set-up was heard, and are billed."
        )
    yield "What each node sent follows from its own inbox, and the results and settings from the recording."
    if run.shared_process:
        yield "Nodes shared a process with the air."
    if run.unwalled:
        yield (
            "No whole wall stood around the nodes, so one may have read more than it used. This assumes that "
            "the scheme did not tamper with the run's folder, Airbed or its libraries."
        )
    for what in run.foreseeable:
        yield f"This assumes that the scheme's code, files and libraries hold nothing of {FORESEEABLE[what]}."
    if run.tolerant:
        yield (
            "Release 0.3.0 or an earlier one recorded this run, so its replays keep a tolerance of 10⁻⁷. A "
            "message in the last digits would go unseen."
        )
