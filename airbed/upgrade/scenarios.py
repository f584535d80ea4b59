"""The scenario of a stored run, with the models that the run used named in it.

Only a run folder is read so. The same file, given to `airbed run`, gets today's defaults.
"""

from collections.abc import Iterable

from airbed.config.scenario import Scenario
from airbed.config.timing import ITERATION_MS
from airbed.upgrade import Json
from airlink.retired import Retired

RETIRED_WITH_FORMAT_2 = tuple(Retired)


def as_run(stored: Scenario, summary: Json) -> Scenario:
    """It keeps its `format`, for `retired_in`. `summary` is the run's summary.json, or empty."""
    scenario = stored.model_copy(deep=True)
    for number in range(stored.format, len(_STEPS) + 1):
        _STEPS[number](scenario, summary)
    return scenario


def retired_in(stored: Scenario) -> tuple[Retired, ...]:
    """The run's models that no key can name."""
    return RETIRED_WITH_FORMAT_2 if stored.format <= 2 else ()


def specs_as_run(specs: Iterable[str]) -> list[str]:
    """Up to format 2, equal specs counted once, and a random fault drew once for all drops unless it said."""
    named: dict[str, None] = {}
    for spec in dict.fromkeys(specs):
        pairs = (pair.partition("=") for pair in spec.replace(" ", "").partition("@")[2].split(","))
        options = {key: value for key, _, value in pairs}
        if options.keys() & {"p", "jitter", "jitter_ms"} and "independent" not in options:
            spec += ",independent=false"
        while spec in named:  # it was spelt otherwise, so it counted
            spec += " "
        named[spec] = None
    return list(named)


def _scenario_1(scenario: Scenario, summary: Json) -> None:
    if scenario.channel.speed_kmh and "motion" not in scenario.channel.model_fields_set:
        scenario.channel.motion = "gauss-markov"


def _scenario_2(scenario: Scenario, summary: Json) -> None:
    """Its statistical β came from the mean gain, and only the summary still has that number."""
    channel, training = scenario.channel, scenario.training
    if "power_limit" not in training.model_fields_set:
        training.power_limit = "measure"
    if training.power_scaling == "statistical" and isinstance(beta := summary.get("beta"), float):
        training.power_scaling = beta
    if scenario.ofdm.subcarriers:
        scenario.ofdm.cyclic_prefix = "ideal"
        if channel.speed_kmh:
            channel.interval_ms = channel.interval_ms or ITERATION_MS
    if training.pilots == "reuse":
        training.clusters = "book"
    scenario.fault = specs_as_run(scenario.fault)


_STEPS = {1: _scenario_1, 2: _scenario_2}  # step n names what format n left to its defaults
