"""A scenario with every default filled in, as a run stores it. Resolving that again changes nothing."""

import math
from datetime import date, datetime, time
from typing import Any

from airbed.config.facts import Facts
from airbed.config.fitting import choose_pilots, fit_to_file
from airbed.config.request import Capabilities, Request, set_keys
from airbed.config.scenario import FORMAT, MOST_NODES, Network, Scenario
from airbed.config.scenario_io import as_stored
from airlink.errors import BadInput, nearest
from airlink.scores import ESTIMATED
from airlink.subcarriers import whole_symbols
from airlink.values import Options, from_plain, to_plain
from channel_server.physics import geometry
from nodes.loading.declaration import Declaration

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


def completed(given: Scenario, request: Request, backend: Capabilities, facts: Facts) -> Scenario:
    """Raises BadInput if its sizes or pilots contradict those of its files."""
    scenario = given.model_copy(deep=True)
    scenario.format = FORMAT  # a run stores every key that has a value, so no older default is left
    set_keys(request, scenario, facts.scheme.declared)
    network, training, run = scenario.network, scenario.training, scenario.run
    _fit_to_positions(network, facts)
    is_grid = network.layout == "grid" and not network.bs_positions
    if found := facts.input_file:
        fit_to_file(scenario, found)
        if found.setups and found.setups.pilots:
            choose_pilots(scenario, facts.scheme.declared, found.setups.pilots)
    elif network.area_m and is_grid and "spacing_m" not in network.model_fields_set:
        network.spacing_m = network.area_m / geometry.grid_columns(network.bs)  # to spread it over the area
    supplied = found.setups.arrays if found and found.setups else ()
    if training.pilots == "reuse" and "serves" not in supplied:
        training.clusters = training.clusters or ("all" if "pilot" in supplied else "book")
    if training.pilot_length is None:
        training.pilot_length = whole_symbols(sum(network.each("ue_antennas")), scenario.ofdm.band)
    if (
        on_average(options_of(scenario, facts.scheme.declared))
        and "power_limit" not in training.model_fields_set
    ):
        training.power_limit = "measure"
    if ESTIMATED.asked_by in (scenario.score.extra or ()):
        scenario.score.uplink = True
    run.drops = run.drops or scenario.channel.realisations
    run.seed = facts.seed if run.seed is None else run.seed
    run.record = backend.containers if run.record is None else run.record
    return scenario


def _fit_to_positions(network: Network, facts: Facts) -> None:
    """Put the position files' contents in place of their names, and take B and K from them."""
    for key, count, height in (("bs_positions", "bs", network.bs_height_m), ("ue_positions", "ues", 0.0)):
        if (points := facts.positions.get(key, getattr(network, key))) is not None:
            if len(points) > MOST_NODES:
                raise BadInput(f"network.{key} has {len(points)} positions, and the limit is {MOST_NODES}.")
            setattr(network, key, [[*map(float, point), height][:3] for point in points])
            network.set_size(count, len(points), f"network.{key}")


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


def on_average(options: Options) -> bool:
    """Whether these ask for the cell-free book's precoders, which keep the BS's limit only on average."""
    return options.get("normalise") == "average"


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
