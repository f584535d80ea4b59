"""What stood around a run's live nodes, and what it refused them, in words."""

from collections import defaultdict
from typing import Any

from airlink.incidents import IncidentKind
from airlink.names import CONTAINER, listing, node_order

_NAMES = {"landlock": "Landlock", CONTAINER: "a container each"}


def wall_in_words(parts: list[str]) -> str:
    return " and ".join(_NAMES.get(part, part) for part in parts) or "none"


def denials(summary: dict[str, Any]) -> list[str]:
    """A warning for each thing that the scheme was refused, and went on without."""
    nodes: dict[str, dict[str, None]] = defaultdict(dict)
    for one in summary.get("incidents", ()):
        if one["what"] == IncidentKind.DENIED:
            nodes[one["why"]][one["node"]] = None
    return [
        f"{listing(sorted(some, key=node_order), 4)} went on after the wall refused something: a node {why}"
        for why, some in nodes.items()
    ]
