"""`--live`: what it sets in a scenario, and what it cannot run."""

import math

from airbed.config.capabilities import Capabilities
from airbed.config.scenario import Live, Scenario
from airlink.errors import BadInput

PORT = 8750
_PACE = 10.0
_ITERATIONS = 10_000


def with_live(scenario: Scenario, live: bool, port: int | None, pace: float | None) -> Scenario:
    """The scenario under the three flags of the live view."""
    if not live:
        if port is not None or pace is not None:
            raise BadInput("--port and --pace are for the live view. Add --live.")
        return scenario
    if port is not None and not 0 <= port <= 65_535:
        raise BadInput(f"--port is a number from 1 to 65535, or 0 for any free one, and not {port}.")
    if pace is not None and not pace >= 0:
        raise BadInput(f"--pace is a number of iterations per second, or 0 for no limit, and not {pace:g}.")
    scenario = scenario.model_copy(deep=True)
    scenario._live = Live(port, _PACE if pace is None else pace if math.isfinite(pace) else 0.0)
    training = scenario.training
    training.every_iteration = True  # a fault may come at any time
    if "iterations" not in training.model_fields_set:
        training.iterations = _ITERATIONS
    if scenario.run.drops is None and scenario.channel.realisations == 1:
        scenario.run.drops = 1  # also of a file that has more
    return scenario


def check_live(scenario: Scenario, backend: Capabilities) -> None:
    """Raises BadInput if the live view cannot show this run."""
    if scenario.channel.realisations > 1:
        raise BadInput("The live view shows one drop. Set channel.realisations = 1, and --drops 1.")
    if (scenario.run.drops or 1) > 1:
        raise BadInput(f"The live view shows one drop, and this run has {scenario.run.drops}. Use --drops 1.")
    if backend.scheduler and not backend.own_processes:
        raise BadInput(
            f"The live view cannot follow the {backend.name} back end, whose workers answer only at the end. "
            "Use --backend cluster or memory."
        )
    if scenario.training.tolerance is not None:
        raise BadInput("training.tolerance would end the live view as soon as the drop settles. Remove it.")
    if scenario._fair:
        raise BadInput(
            "A run that is steered by someone who sees its rates cannot be fair. "
            "Leave out --live, or use --audit in place of --fair."
        )
