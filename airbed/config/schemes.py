"""A scenario's scheme, as data: its source, its name, its options, and whether it can run there."""

import math
import re
import unicodedata
from dataclasses import replace
from datetime import date, datetime, time
from typing import Any

from airbed.config.scenario import Scenario
from airbed.config.storing import as_stored
from airbed.display import palette
from airlink.errors import BadInput, nearest
from airlink.values import Options, from_plain, to_plain
from nodes.loading import catalogue
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration
from nodes.loading.inspection import declare
from nodes.wall.settings import WallSettings

# In this order, because a bool is an int and a datetime is a date.
_KINDS: dict[Any, str] = {
    bool: "true or false",
    int | float: "a number",
    str: "text",
    list: "a list",
    dict: "a table",
    datetime: "a date with a time",
    date: "a date",
    time: "a time",
}


def wall_of(scenario: Scenario, linked_files: tuple[str, ...] = ()) -> WallSettings | None:
    """What `run.wall` asks for. A back end that cannot give what is required refuses that itself.

    `linked_files` are those from which the air's input file takes its values.
    """
    file = scenario.channel.input_file
    hidden = (file, *linked_files) if file else ()
    return WallSettings(scenario.run.wall is True, hidden) if scenario.run.wall else None


def scheme_of(scenario: Scenario) -> tuple[Source, Declaration]:
    """None of a user's code runs in this process."""
    source = catalogue.find(scenario.training.scheme)
    declared = declare(source, scenario.run.join_timeout_s, wall_of(scenario))
    taken = {*catalogue.BUILT_IN, *(style.label for style in palette.BUILT_IN.values())}
    if _letters(declared.name) in map(_letters, taken) and not catalogue.is_built_in(source, declared.name):
        declared = replace(declared, name=palette.edited(declared.name), summary="")
    return source.with_files(declared.files), declared


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def options_of(scenario: Scenario, scheme: Declaration) -> Options:
    """The scheme's defaults, with the scenario's values over them."""
    options = dict(scheme.options)
    own = ", ".join(f"{name} = {default!r}" for name, default in scheme.options.items())
    listed = f"The options of {scheme.name} are: {own}." if own else "It has none."
    for name, value in (scenario.training.options or {}).items():
        key = f"training.options.{name}"
        if name not in options:
            hint = f"Did you mean {near}? " if (near := nearest(name, options)) else ""
            raise BadInput(f"{key} is no option of the scheme {scheme.name}. {hint}{listed}")
        try:
            options[name] = _like(options[name], as_stored(from_plain(to_plain(value))))
        except ValueError as error:
            raise BadInput(f"{key} = {repr(value)[:80]}: {error}. {listed}") from None
    return options


def _kind(value: object) -> str:
    return next(words for kind, words in _KINDS.items() if isinstance(value, kind))


def _like(default: Any, value: Any) -> Any:
    """The value, in the type of the default. A whole float serves as an integer, and 0 or 1 as a truth."""
    if isinstance(default, bool) and value in (0, 1):
        return bool(value)
    if _kind(value) != _kind(default):
        raise ValueError(f"it should be {_kind(default)}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("it should be a finite number")
    if isinstance(default, float):
        return float(value)
    if isinstance(default, int) and float(value).is_integer():
        return int(value)
    if (
        isinstance(default, list)
        and len(kinds := set(map(_kind, default))) == 1
        and set(map(_kind, value)) - kinds
    ):
        raise ValueError(f"each entry should be {kinds.pop()}")
    return value
