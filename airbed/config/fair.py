"""`--fair`: the settings that keep the rules for comparing schemes."""

from airbed.config.scenario import Scenario
from airbed.config.schemes import scheme_of
from airlink.errors import BadInput
from airlink.wire.messages import UPLINK

GRID_DB = 1.0


def fair_training(scenario: Scenario) -> Scenario:
    """With enforced power limits, β on a grid, and strict scaling unless one is set."""
    scenario = scenario.model_copy(deep=True)
    scenario._fair = True
    training = scenario.training
    scheme = scheme_of(scenario)[1]
    if training.csi == "perfect":
        raise BadInput('--fair needs estimated CSI. Remove training.csi = "perfect".')
    training.power_limit = "enforce"
    training.beta_step_db = max(training.beta_step_db, GRID_DB)
    scaled = scheme.percentile is None and any(phase.kind == UPLINK for phase in scheme.iteration)
    if scaled and "power_scaling" not in training.model_fields_set:
        training.power_scaling = "strict"
    return scenario


def fair_run(scenario: Scenario) -> Scenario:
    """Those settings, with a recording and a seed that Airbed draws."""
    if scenario.run.seed is not None:
        raise BadInput(
            "--fair draws its own seed, since a scheme could know the channels of a chosen one. "
            "Leave out --seed and run.seed, or use --seed random."
        )
    scenario = fair_training(scenario)
    scenario.run.record = True
    return scenario
