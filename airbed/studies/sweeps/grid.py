"""A sweep's grid: every scheme at every combination of the values of `--vary KEY=V1,V2,...`."""

import json
import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from airbed.config.facts import FoundScheme, find_scheme
from airbed.config.request import fair_training
from airbed.config.scenario import KEYS, SECTIONS, Scenario
from airbed.config.scenario_io import MORE_SCORES, ScenarioFile, load_scenario, parse_value, read_scenario
from airbed.studies.sweeps.points import NEUTRAL_KEYS, TIMED_KEYS, deciding_tables, digest
from airbed.studies.tables import text_of
from airbed.upgrade.folders import naming_tables
from airlink.errors import BadInput

SETUPS = 20  # by default; with one realisation, each is a drop
MOST_POINTS = 10_000
_SCHEME = "training.scheme"
_LEAD = "score.lead"
FAULT = "fault"
_EXAMPLE = "--vary network.ues=8,16,24"
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*+"?|'[^']*'|.""", re.DOTALL)
_STARTS_A_FAULT = re.compile(r"""\s*(\w+\s*:|none\s*$|["'\[])""")


@dataclass(frozen=True)
class GridAxis:
    keys: tuple[str, ...]  # all take the same value
    values: tuple[Any, ...]

    @property
    def name(self) -> str:
        return "+".join(self.keys)


def keys_of(axis: str) -> list[str]:
    return axis.split("+")


def says_how_it_runs(axis: str) -> bool:
    """Whether the axis of this name changes only the time that a point takes."""
    return all(key in TIMED_KEYS for key in keys_of(axis))


def parse_axis(text: str) -> GridAxis:
    name, equals, listed = text.partition("=")
    keys = tuple(key.strip() for key in keys_of(name))
    if not equals or not all(keys):
        raise BadInput(f"--vary {text} needs a key and its values. Write it as {_EXAMPLE}")
    for key in keys:
        if key in (_LEAD, *(f"run.{name}" for name in NEUTRAL_KEYS)) and key not in TIMED_KEYS:
            raise BadInput(f"--vary {key} would change no result. Give it one value, with --set.")
        if key in ("run", "score") or (key == FAULT and len(keys) > 1):
            raise BadInput(f"--vary cannot vary {name}. Give one key, as in {_EXAMPLE}")
    words = _split(listed)
    if not all(word.strip() for word in words):
        raise BadInput(f"--vary {text} has an empty value. Write it as {_EXAMPLE}")
    words = _rejoin_specs(words) if FAULT in keys else words
    _refuse_large_grid(len(words))
    values = [parse_value(keys[0], word) for word in words]
    if all(map(_can_be_unset, keys)):
        values = [None if value == "none" else value for value in values]
    seen = set()
    for value in values:
        if (known := _hashable(value)) in seen:
            raise BadInput(f"--vary {name} lists {text_of(value)} twice.")
        seen.add(known)
    return GridAxis(keys, tuple(values))


def _hashable(value: Any) -> Hashable:
    """Equal for equal values."""
    if isinstance(value, dict):
        return frozenset((key, _hashable(entry)) for key, entry in value.items())
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _refuse_large_grid(size: int) -> None:
    if size > MOST_POINTS:
        points = f"{size:,}" if size < 10**15 else "far too many"
        raise BadInput(f"The grid has {points} points, and the limit is {MOST_POINTS:,}. Split the sweep.")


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
    words: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            words.append([])
        else:
            words[-1].append(token)
    return list(map("".join, words))


def _rejoin_specs(words: list[str]) -> list[str]:
    """A fault's spec has commas of its own, so only `KIND:`, `none` or a list begins the next one."""
    specs = words[:1]
    for word in words[1:]:
        if _STARTS_A_FAULT.match(word):
            specs.append(word)
        else:
            specs[-1] += f",{word}"
    return specs


@dataclass(frozen=True)
class Combination:
    scheme: str  # as tables and plots name it
    values: dict[str, Any]  # by the name of the axis
    scenario: Scenario
    found: FoundScheme | None = None  # its scheme, if that had to be looked up already

    @property
    def name(self) -> str:
        return ", ".join([self.scheme, *(f"{key} = {text_of(value)}" for key, value in self.values.items())])


def build_grid(
    file: Path | None,
    settings: Mapping[str, Any],
    faults: Sequence[str],
    schemes: Sequence[str],
    axes: Sequence[GridAxis],
    fair: bool = False,
) -> list[Combination]:
    """The first axis changes slowest, and the scheme fastest."""
    given = [
        *settings,
        *([_SCHEME] if schemes else []),
        *(["score.extra"] if MORE_SCORES in settings else []),
    ]
    for key in (key for axis in axes for key in axis.keys):
        if key in given:
            raise BadInput(f"{key} is varied, and given a second time too. Keep one of the two.")
        given.append(key)
    schemes = [*schemes, *(text_of(v) for axis in axes if axis.name == _SCHEME for v in axis.values)]
    axes = [axis for axis in axes if axis.name != _SCHEME]
    choices: Sequence[str | None] = list(dict.fromkeys(schemes)) or [None]
    _refuse_large_grid(len(choices) * math.prod(len(axis.values) for axis in axes))

    read = read_scenario(file) if file else None
    combinations = []
    for values in product(*(axis.values for axis in axes)):
        varied = {key: value for axis, value in zip(axes, values, strict=True) for key in axis.keys}
        specs = [*faults, *fault_specs(varied.pop(FAULT, []))]
        for scheme in choices:
            scenario = _scenario(read, {**settings, **varied, **({_SCHEME: scheme} if scheme else {})}, specs)
            if found := find_scheme(scenario) if fair else None:
                _make_fair(scenario, found, varied)
            named = {axis.name: value for axis, value in zip(axes, values, strict=True)}
            combinations.append(
                Combination(_short(scheme or scenario.training.scheme, schemes), named, scenario, found)
            )
    _fill_in_drops([one.scenario for one in combinations], any(says_how_it_runs(axis.name) for axis in axes))
    return combinations


def _fill_in_drops(scenarios: Sequence[Scenario], scaling_test: bool) -> None:
    """A scaling test is about time, so it has only the set-ups that its largest timed batch needs."""
    batch = max(scenario.run.batch or 1 for scenario in scenarios)
    for scenario in scenarios:
        each = scenario.channel.realisations
        if scaling_test:
            scenario.run.drops = scenario.run.drops or math.ceil(batch / each) * each
        elif not scenario.channel.input_file:
            scenario.run.drops = scenario.run.drops or SETUPS * each


def _scenario(file: ScenarioFile | None, settings: Mapping[str, Any], faults: Sequence[str]) -> Scenario:
    """A table is set before the keys in it, and a value of None unsets its key, also over the file."""
    ordered = {key: deepcopy(settings[key]) for key in sorted(settings, key=lambda key: key.count("."))}
    scenario = load_scenario(file, ordered, faults)
    for section, name in (key.split(".") for key, value in settings.items() if value is None):
        setattr(getattr(scenario, section), name, None)
        getattr(scenario, section).model_fields_set.discard(name)
    if "backend" not in scenario.run.model_fields_set:
        scenario.run.backend = "memory"
    return scenario


def _make_fair(scenario: Scenario, scheme: FoundScheme, varied: Collection[str]) -> None:
    fair = fair_training(scenario.training, scheme.declared)
    for name, value in scenario.training:
        if f"training.{name}" in varied and getattr(fair, name) != value:
            raise BadInput(
                f"--fair sets training.{name} to {text_of(getattr(fair, name))}, so it cannot be "
                f"{text_of(value)}. Leave out that value, or --fair."
            )
    scenario.training = fair


def split_schemes(options: Sequence[str]) -> list[str]:
    """`--scheme A,B --scheme C` as three names. A file's name may hold a comma."""
    names = [
        name.strip()
        for option in options
        for name in ([option] if option.endswith(".py") and Path(option).is_file() else option.split(","))
    ]
    if not all(names):
        raise BadInput("--scheme has an empty name. Write it as --scheme ota,local-mmse")
    return names


def default_folder(combinations: Sequence[Combination]) -> Path:
    """The same for the same sweep, so that it resumes, and another for any other."""
    scenarios = json.dumps(
        [naming_tables(deciding_tables(combination.scenario)) for combination in combinations],
        sort_keys=True,
        default=repr,
    )
    word = re.findall(r"\w+", next(iter(combinations[0].values), "schemes"))[-1]
    return Path("sweeps") / f"{word}-{digest(scenarios.encode())[:6]}"


def _short(scheme: str, schemes: Sequence[str]) -> str:
    """A file goes by its own name, unless another has that too."""
    name = Path(scheme).name
    return scheme if any(Path(other).name == name and other != scheme for other in schemes) else name
