"""What a run can store in its scenario.toml, and reading that file back letter for letter."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from airlink.errors import BadInput
from airlink.values import from_plain, to_plain

# Every release writes out its defaults. Nobody who writes a scenario by hand gives all of these.
_ALWAYS_STORED = {
    "network": {"bs_antennas", "spacing_m", "bs_height_m", "bs_noise_dbm", "ue_noise_dbm"},
    "channel": {"gain_db", "bs_correlation", "ue_correlation", "speed_kmh", "carrier_ghz"},
    "run": {"backend", "save_state", "deadline_ms", "realtime", "timeout_s", "join_timeout_s"},
}


def is_stored(tables: dict[str, Any]) -> bool:
    """Whether these are the tables of a scenario that a run wrote."""
    return all(
        isinstance(table := tables.get(name), dict) and keys <= table.keys()
        for name, keys in _ALWAYS_STORED.items()
    )


def read_stored(path: Path) -> dict[str, Any] | None:
    """Its tables, if a run wrote this file. What catches a person's slips would change or refuse its text."""
    with suppress(OSError, ValueError, RecursionError):
        if path.is_file() and is_stored(tables := tomllib.loads(path.read_bytes().decode())):
            return tables
    return None


def as_stored(value: object) -> Any:
    """As scenario.toml gives it back, where a table's own tables come after its other entries."""
    return tomllib.loads(tomli_w.dumps({"value": value}))["value"]


def refuse_unstorable(key: str, value: object) -> None:
    """Raise BadInput unless the value comes back whole from scenario.toml, and from JSON and the wire."""
    try:
        carried = from_plain(to_plain(value))
        stored = as_stored(value)
    except tomllib.TOMLDecodeError:
        raise BadInput(f"{key} = {repr(value)[:80]} cannot be stored: TOML has no such value.") from None
    except ValueError as error:
        raise BadInput(f"{key} cannot be stored: {error}.") from None
    if not _equal(carried, stored):
        raise BadInput(f"{key} has an integer of over 64 bits, which would be rounded. Give it as text.")


def _equal(one: Any, other: Any) -> bool:
    """As ==, but NaN equals NaN."""
    if isinstance(one, dict):
        return all(_equal(item, other[key]) for key, item in one.items())
    if isinstance(one, list):
        return all(map(_equal, one, other))
    return bool(one == other or one != one)
