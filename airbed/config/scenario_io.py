"""Scenarios from files and overrides, back to TOML, and what to tell a user who got one wrong."""

import json
import os
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from datetime import date, time
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from airbed.config import limits
from airbed.config.scenario import FORMAT, INPUT_KEYS, KEYS, SECTIONS, Ofdm, Scenario
from airbed.config.textfiles import parse_toml, read_toml
from airlink.errors import BadInput, nearest, refuse_later_format
from airlink.sockets.addresses import is_scheduler_file
from airlink.values import from_plain, to_plain

# Each key that may name a file, and whether a given text does.
_PATH_KEYS: dict[str, Callable[[str], bool]] = {
    **dict.fromkeys((*INPUT_KEYS, "network.bs_positions", "network.ue_positions"), lambda text: True),
    **dict.fromkeys(("training.scheme", "score.extra"), lambda text: text.endswith(".py")),
    "run.scheduler": lambda text: bool(text) and is_scheduler_file(text),
}
# A run stores what these files hold, and not their paths.
_COPIED_KEYS = ("training.scheme", "network.bs_positions", "network.ue_positions")
_TEXT_KEYS = (
    *INPUT_KEYS,
    "channel.variable",
    "channel.imag_variable",
    "channel.axes",
    "run.scheduler",
    "run.air_address",
)
# As with a text or a table, not every value of these can be stored.
_UNBOUNDED_KEYS = ("run.batch", "run.hosts", "score.extra")
MORE_SCORES = "score.extra+"  # as a setting's key: these follow the scores that the scenario has
# Every release writes out its defaults. Nobody who writes a scenario by hand gives all of these.
_ALWAYS_STORED = {
    "network": {"bs_antennas", "spacing_m", "bs_height_m", "bs_noise_dbm", "ue_noise_dbm"},
    "channel": {"gain_db", "bs_correlation", "ue_correlation", "speed_kmh", "carrier_ghz"},
    "run": {"backend", "save_state", "deadline_ms", "realtime", "timeout_s", "join_timeout_s"},
}


def parse_value(key: str, text: str) -> Any:
    """A value typed on the command line: TOML if it is that, and else plain text."""
    text = text.strip()
    try:
        (value,) = parse_toml(f"value = {text}", key).values()
    except BadInput:
        if text.startswith(("[", "{")) and key not in _TEXT_KEYS:
            raise
        return text
    except ValueError:
        return text
    return text if key in _TEXT_KEYS and not isinstance(value, str) else value


def toml_value(value: Any) -> str:
    """The value on one line, which `parse_value` reads back."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{toml_value(key)}={toml_value(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(toml_value, value)) + "]"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def setting(key: str, text: str) -> str:
    """What follows `--set` to give a key this text. It is quoted only if it has to be."""
    bare = not text.lstrip().startswith(("[", "{")) and parse_value(key, text) == text
    return f"{key}={text if bare else toml_value(text)}"


def parse_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """`--set section.key=value` options as a mapping."""
    settings = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise BadInput(f"--set {pair} has no value. Write it as --set training.step=0.2")
        settings[key.strip()] = parse_value(key.strip(), text)
    return settings


class ScenarioFile(NamedTuple):
    """A file that has been read, as a pipe can be only once."""

    path: Path
    tables: dict[str, Any]
    stored: bool  # a run wrote it


def read_scenario(path: Path) -> ScenarioFile:
    stored = read_stored(path)
    return ScenarioFile(path, stored or read_toml(path), stored is not None)


def load_scenario(
    path: Path | ScenarioFile | None = None,
    settings: Mapping[str, Any] | None = None,
    faults: Iterable[str] = (),
) -> Scenario:
    """A file's scenario, with dotted keys set over it. A setting of None is left out.

    Paths become absolute: a file's are relative to that file, and a setting's to the working directory.
    What a run has stored is taken as it is. Any other value is refused unless a run could store it.
    """
    file = read_scenario(path) if isinstance(path, Path) else deepcopy(path)
    tables, stored = (file.tables, file.stored) if file else ({}, False)
    empty = not any(table for name, table in tables.items() if name != "format")
    if file and isinstance(tables.get("format"), int):
        refuse_later_format(file.path, tables["format"], FORMAT)
    if file:
        _anchor(tables, file.path.resolve().parent, trusted=dict(_values(tables)) if stored else {})
    extra = list(faults)
    limits.check_values({**(settings or {}), "fault": extra})
    of_file = dict(_values(tables))
    for key, value in (settings or {}).items():
        if value is not None and key != MORE_SCORES:
            _put(tables, key, value)
    if more := (settings or {}).get(MORE_SCORES):
        known = dict(_values(tables)).get("score.extra", [])
        _put(tables, "score.extra", [*_as_list(known), *_as_list(more)])
    _anchor(tables, Path.cwd(), trusted=of_file)
    if extra:
        _put(
            tables, "fault", [*known, *extra] if isinstance(known := tables.get("fault", []), list) else known
        )
    limits.check_values(tables, most=limits.STORED if stored else limits.WRITTEN)
    for key, value in () if stored and not extra else (("fault", tables.get("fault")), *_values(tables)):
        if isinstance(value, list) and not key.startswith("training.options."):
            limits.check_list(value, key)
    try:
        scenario = Scenario.model_validate(tables)
    except ValidationError as error:
        raise BadInput(_explain(error.errors(include_url=False))) from None
    _refuse_unstorable(scenario, of_file if stored else {})
    if file and empty:
        scenario._warnings.append(f"{file.path} sets no key, so the defaults are used. Was it saved?")
    return scenario


def tables_of(scenario: Scenario) -> dict[str, Any]:
    tables = scenario.model_dump(exclude_none=True)
    if scenario.ofdm.model_dump() == Ofdm().model_dump():  # its spacing would suggest subcarriers
        del tables["ofdm"]
    tables["fault"] = [{"spec": spec} for spec in scenario.fault]
    return {name: table for name, table in tables.items() if table}


def dump_scenario(scenario: Scenario) -> str:
    return tomli_w.dumps(tables_of(scenario))


def is_stored(tables: dict[str, Any]) -> bool:
    """Whether these are the tables of a scenario that a run wrote."""
    return all(
        isinstance(table := tables.get(name), dict) and keys <= table.keys()
        for name, keys in _ALWAYS_STORED.items()
    )


def read_stored(path: Path) -> dict[str, Any] | None:
    """Its tables, if a run wrote this file. What catches a person's slips would change or refuse its text."""
    with suppress(OSError, UnicodeError, tomllib.TOMLDecodeError):
        # Only what looks like one is parsed under a stored scenario's wider limits.
        if path.is_file() and path.stat().st_size <= limits.STORED.bytes:
            data = path.read_bytes()
            if all(f"\n{key} = ".encode() in data for keys in _ALWAYS_STORED.values() for key in keys):
                tables = parse_toml(data.decode(), str(path), limits.STORED)
                return tables if is_stored(tables) else None
    return None


def as_stored(value: object) -> Any:
    """As scenario.toml gives it back, where a table's own tables come after its other entries."""
    return tomllib.loads(tomli_w.dumps({"value": value}))["value"]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _put(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    if len(parents) >= limits.DEEPEST:
        raise limits.too_deep(f"The key {key}")
    for name in parents:
        tables = tables.setdefault(name, {})
        if not isinstance(tables, dict):
            raise BadInput(f"Cannot set {key}: {name} is no table.")
    tables[last] = value


def _values(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """By their dotted keys. Each of a scheme's options has a key of its own."""
    for name, table in tables.items():
        for key, value in table.items() if isinstance(table, dict) else ():
            if (name, key) == ("training", "options") and isinstance(value, dict):
                yield from _values({f"{name}.{key}": value})
            else:
                yield f"{name}.{key}", value


def _refuse_unstorable(scenario: Scenario, stored: Mapping[str, Any]) -> None:
    """Its model bounds the other values."""
    for key, value in _values({name: vars(getattr(scenario, name)) for name in SECTIONS}):
        free = isinstance(value, str | dict) or key.startswith("training.options.") or key in _UNBOUNDED_KEYS
        if free and value is not None and key not in _COPIED_KEYS and value != stored.get(key):
            _check_storable(key, value)
    _check_storable("fault", scenario.fault)


def _check_storable(key: str, value: object) -> None:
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


def _anchor(tables: dict[str, Any], folder: Path, trusted: Mapping[str, Any]) -> None:
    for dotted in _PATH_KEYS:
        section, key = dotted.split(".")
        if isinstance(table := tables.get(section), dict) and key in table:
            known = {one for one in _as_list(trusted.get(dotted)) if isinstance(one, str)}
            paths = [_anchored(dotted, value, folder, known) for value in _as_list(table[key])]
            table[key] = paths if isinstance(table[key], list) else paths[0]


def _anchored(key: str, value: Any, folder: Path, trusted: set[str]) -> Any:
    """A control character is taken for a Windows path's escape, unless the path is `trusted` or exists."""
    if not (isinstance(value, str) and _PATH_KEYS[key](value)):
        return value
    path = folder / (Path(value).expanduser() if value.startswith("~/") else value)
    if "\0" in value or not (value.isprintable() or value in trusted or os.path.lexists(path)):
        raise BadInput(f"{key} = {value!r} holds a control character. Use / in paths, not \\.")
    return str(path)


def _explain(errors: list[ErrorDetails]) -> str:
    """One message, for the first key that is wrong."""
    place = errors[0]["loc"][:2]
    key = f"fault {int(place[1]) + 1}" if place[0] == "fault" and place[1:] else ".".join(map(str, place))
    if errors[0]["type"] == "extra_forbidden":
        return f"Unknown key {key}. {_nearest(key)}"
    if len(place) == 1 and key != "format":
        return f"{key} must be a table, written {'[[fault]]' if key == 'fault' else f'[{key}]'}."
    # A key that takes several types fails once for each; prefer the type that the value has.
    ours = [error for error in errors if error["loc"][:2] == place]
    telling = [error for error in ours if not error["type"].endswith("_type")]
    if any(isinstance(error["input"], int | float) for error in telling):
        telling = [error for error in telling if error["type"] != "literal_error"] or telling
    chosen = telling or ours[-1:] if isinstance(ours[-1]["loc"][-1], int) else telling or ours
    wants = dict.fromkeys(error["msg"].removeprefix("Input should be ") for error in chosen)
    value = chosen[0]["input"]
    if chosen[0]["type"] == "value_error":
        return f"{key} {chosen[0]['msg'].removeprefix('Value error, ')}."
    hint = ""
    short = isinstance(value, str) and len(value) < 80
    if short and isinstance(parse_value(key, value.replace(",", ".")), int | float):
        hint = " Write numbers without quotes, and with a decimal point."
    verb = "has the entry" if any(isinstance(part, int) for part in chosen[0]["loc"][2:]) else "="
    return f"{key} {verb} {repr(value)[:80]}: it should be {' or '.join(wants)}.{hint}"


def _nearest(key: str) -> str:
    word = key.rpartition(".")[2].lower()
    names = {known.rpartition(".")[2]: known for known in KEYS}
    if word in names:
        return f"Did you mean {names[word]}?"
    section = key.partition(".")[0]
    if section not in SECTIONS:
        near = nearest(word, [*SECTIONS, "fault"]) or names.get(nearest(word, names) or "")
        return f"Did you mean {near}?" if near else f"The sections are {', '.join(SECTIONS)} and fault."
    own = list(SECTIONS[section].model_fields)
    near = nearest(word, own)
    return f"Did you mean {section}.{near}?" if near else f"[{section}] has {', '.join(own)}."
