"""`--vary KEY=V1,V2,...`: one axis of a sweep's grid."""

import re
from dataclasses import dataclass
from typing import Any

from airbed.config.scenario import KEYS, SECTIONS
from airbed.config.scenario_io import parse_value
from airbed.studies.sweeps.points import NEUTRAL_KEYS
from airbed.studies.tables import text_of
from airlink.errors import BadInput

FAULT = "fault"
_EXAMPLE = "--vary network.ues=8,16,24"
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_STARTS_A_FAULT = re.compile(r"""\s*(\w+\s*:|none\s*$|["'\[])""")


@dataclass(frozen=True)
class Axis:
    keys: tuple[str, ...]  # all take the same value
    values: tuple[Any, ...]

    @property
    def name(self) -> str:
        return "+".join(self.keys)


def parse_axis(text: str) -> Axis:
    name, equals, listed = text.partition("=")
    keys = tuple(key.strip() for key in name.split("+"))
    if not equals or not all(keys):
        raise BadInput(f"--vary {text} needs a key and its values. Write it as {_EXAMPLE}")
    for key in keys:
        if key in (f"run.{name}" for name in NEUTRAL_KEYS):
            raise BadInput(f"--vary {key} would change no result. Give it one value, with --set.")
        if key == "run" or (key == FAULT and len(keys) > 1):
            raise BadInput(f"--vary cannot vary {name}. Give one key, as in {_EXAMPLE}")
    words = _split(listed)
    if not all(word.strip() for word in words):
        raise BadInput(f"--vary {text} has an empty value. Write it as {_EXAMPLE}")
    values = [parse_value(keys[0], word) for word in (_rejoin_specs(words) if FAULT in keys else words)]
    if all(map(_can_be_unset, keys)):
        values = [None if value == "none" else value for value in values]
    for place, value in enumerate(values):
        if value in values[:place]:
            raise BadInput(f"--vary {name} lists {text_of(value)} twice.")
    return Axis(keys, tuple(values))


def _can_be_unset(key: str) -> bool:
    """Whether its default is no value at all, which TOML cannot write. A key for text may mean "none"."""
    section, _, name = key.partition(".")
    if key not in KEYS or section == "run":
        return False
    field = SECTIONS[section].model_fields[name]
    return field.default is None and field.annotation != str | None


def fault_specs(value: Any) -> list[Any]:
    """The faults that one value of `--vary fault=...` stands for."""
    return value if isinstance(value, list) else [] if value == "none" else [value]


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets, braces and quotes."""
    words = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            words.append("")
        else:
            words[-1] += token
    return words


def _rejoin_specs(words: list[str]) -> list[str]:
    """A fault's spec has commas of its own, so only `KIND:`, `none` or a list begins the next one."""
    specs = words[:1]
    for word in words[1:]:
        if _STARTS_A_FAULT.match(word):
            specs.append(word)
        else:
            specs[-1] += f",{word}"
    return specs
