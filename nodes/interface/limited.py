"""The paper's two uplinks, within the UE's power limit."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from airlink.arrays import Complex, Real, energy, energy_of_one, herm
from nodes.interface.phases import UL1, UL2
from nodes.interface.roles import UserEquipment
from nodes.signals.algebra import power_of, product

_FAINT = 2.0**-300  # a β at which no combiner is shortened

# For one drop, plain floats give the same numbers as arrays do, in half the time.
_ON_FLOATS: tuple[Callable[..., Any], ...] = max, math.sqrt, energy_of_one
_ON_ARRAYS: tuple[Callable[..., Any], ...] = np.maximum, np.sqrt, power_of


class LimitedUE(UserEquipment):
    """A UE that sends √(β₁ω) v pᴴ in UL-1 and the echo √β₂ ω v vᴴ Y in UL-2, with v shortened until both fit.

    The BSs then send it more, and its combiner shrinks by itself. The air would scale each block on its own,
    and leave the BSs with two uplinks that do not belong together.

    >>> from nodes.scheme import DL, UL1, UL2, BaseStation, Scheme
    >>> SCHEME = Scheme(name="mine", bs=BaseStation, ue=LimitedUE, iteration=(DL, UL1, UL2))
    """

    shares_batches = True

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        """The block [D, N, τ] of UL-2 is the echo. In any other phase it is that of UL-1."""
        larger, root, power = _ON_ARRAYS
        if self.drops == 1:
            larger, root, power = _ON_FLOATS
            beta = {name: np.asarray(value).item() for name, value in beta.items()}  # type: ignore[misc]
        v = self.v * self.weight**0.5
        excess = larger(1, beta.get(UL1.name, 0) * power(v) / self.power)  # of v's squared length
        if UL2.name in beta:
            echo = product(v, herm(v) @ self.Y)
            excess = larger(excess, root(beta[UL2.name] * power(echo) / (self.tau * self.power)))
            if phase == UL2.name:
                block: Complex = root(beta[phase]) / excess * echo
                return block
        return product(root(beta[phase] / excess) * v, herm(self.p))

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        """For each uplink phase the power per symbol [D] at β = 1, were v not shortened."""
        faint = dict.fromkeys(phases, np.full((self.drops, 1, 1), _FAINT))
        return {phase: energy(self.uplink(phase, faint)) / (_FAINT * self.tau) for phase in phases}
