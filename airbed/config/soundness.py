"""The refusals of runs that could start, and would give a wrong number. Each names the remedy.

A stored run keeps its numbers, so the audit does not ask these of it.
"""

from airbed.config.facts import Facts
from airbed.config.scenario import Scenario
from airlink.errors import BadInput
from orchestrator.plan import Plan


def refuse_unsound(scenario: Scenario, plan: Plan, facts: Facts) -> None:
    """Raises BadInput if the resolved scenario would give a wrong number."""
    if plan.setup.perfect_csi and plan.setup.subcarriers > 1:
        raise BadInput(
            'training.csi = "perfect" only takes the noise out of training. On subcarriers, delays still '
            "leak one pilot into another, so no node would know its channels. Remove it, or ofdm.subcarriers."
        )
