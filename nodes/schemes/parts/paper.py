"""What the paper's iterating schemes share: uplinks that keep the UE's power limit, and the step size."""

import math
from collections.abc import Mapping

import numpy as np

from nodes.maths import energy, herm, power_of, product
from nodes.scheme import Complex, PublicSettings, Real, UserEquipment

HALVED_AFTER = 12  # iterations. Long steps gain quickly, and short ones average the training noise.
LEAST_STEP = 0.02  # so that it still follows a failure
TRACKING = 3.0  # on a moving channel, the least step is this times the root of the Doppler spread
_FAINT = 2.0**-300  # a β at which no combiner is shortened


class LimitedUE(UserEquipment):
    """It sends √(β₁ω) v pᴴ in UL-1, and the echo √β₂ ω v vᴴ Y in UL-2, with v shortened until both fit.

    The BSs then send this UE more, and its combiner shrinks by itself. To scale each block on its own would
    leave them with two uplinks that do not belong together.
    """

    shares_batches = True

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        echo = product(self.weight * self.v, herm(self.v) @ self.Y) if "ul2" in beta else 0 * self.v
        first = beta.get("ul1", 0) * self.weight * power_of(self.v) / self.power
        second = beta.get("ul2", 0) * power_of(echo) / (self.tau * self.power)
        excess = np.maximum(1, np.maximum(first, np.sqrt(second)))  # of the combiner's squared length
        if phase == "ul2":
            block: Complex = np.sqrt(beta[phase]) / excess * echo
            return block
        return super().uplink(phase, {phase: beta[phase] / excess})

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        faint = dict.fromkeys(phases, np.full((self.drops, 1, 1), _FAINT))
        return {phase: energy(self.uplink(phase, faint)) / (_FAINT * self.tau) for phase in phases}


def step_size(setup: PublicSettings, iteration: int, first: float) -> float:
    """α, which falls from `first`. One that the scenario sets stays constant."""
    least = min(max(LEAST_STEP, TRACKING * math.sqrt(setup.doppler)), first)
    return setup.step or max(first / (1 + (iteration / HALVED_AFTER) ** 2), least)
