"""What each verdict claims where it is a yes, for the terminal, audit.json and the report alike.

docs/isolation.md has the check behind each sentence. None may say more than its check shows.
"""

CONCLUSIONS = {
    "yes": "The audit passed.",
    "no": "The audit found a violation.",
    "could not check": "The audit could not check this run. That is no pass, and no finding against it.",
}


def claims(
    *, backhaul: bool = False, statistics: bool = False, planning: bool = False
) -> dict[str, list[str]]:
    """`backhaul`: one was allowed, and used. `statistics`: each BS was given those of its own links.

    `planning`: the scheme had such phases.
    """
    given = "its code, its own links' statistics" if statistics else "its code"
    isolation = (
        f"No BS was handed another's channel state. Beyond {given} and public values, all it knew came over "
        f"the air{' or from planning' * planning}."
    )
    shared = (
        "Statistics were shared in planning, before any fading of their set-up was heard, and are billed."
    )
    if backhaul:
        isolation = (
            "No isolation is claimed: the scheme used a backhaul, which was allowed and is on the bill."
        )
    return {
        "passed": [
            isolation,
            *[shared] * planning,
            "What each node sent follows from its own inbox, and the folder from the recording.",
        ],
        "blind": ["What each BS sent does not depend on how its antennas are numbered or rotated."],
        "fair": ["The run kept the rules. Compare its score with others at an equal bill."],
    }
