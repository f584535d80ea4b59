"""What stood around a run's live nodes, in words."""

from airlink.names import CONTAINER

_NAMES = {"landlock": "Landlock", CONTAINER: "a container each"}


def wall_in_words(parts: list[str]) -> str:
    return " and ".join(_NAMES.get(part, part) for part in parts) or "none"
