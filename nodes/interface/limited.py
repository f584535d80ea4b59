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

_Function = Callable[..., Any]
# For one drop, plain floats give the same numbers as arrays do, in half the time.
_ON_FLOATS: tuple[_Function, _Function, _Function] = max, math.sqrt, energy_of_one
_ON_ARRAYS: tuple[_Function, _Function, _Function] = np.maximum, np.sqrt, power_of


class LimitedUE(UserEquipment):
    """A UE that sends √(β₁ω) v pᴴ in UL-1 and the echo √β₂ ω v vᴴ Y in UL-2, with v shortened until both fit.

    The BSs then send it more, and its combiner shrinks by itself. The air would scale each block on its own,
    and leave the BSs with two uplinks that do not belong together.

    >>> from nodes.scheme import DL, UL1, UL2, BaseStation, Scheme
    >>> SCHEME = Scheme(name="mine", bs=BaseStation, ue=LimitedUE, iteration=(DL, UL1, UL2))
    """

    shares_batches = True

    _fitted_for: object = None

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        """The block [D, N, τ] of UL-2 is the echo. In any other phase it is that of UL-1."""
        root = _ON_ARRAYS[1]
        if self.drops > 1:
            v, echo, excess = self._fitted(beta, *_ON_ARRAYS)
        else:
            root = _ON_FLOATS[1]
            beta = {name: np.asarray(value).item() for name, value in beta.items()}  # type: ignore[misc]
            given = self.v.tobytes(), self.Y.tobytes(), self.weight, self.power, beta
            if given != self._fitted_for:  # else UL-1 has worked it out
                self._fitted_for, self._fit = given, self._fitted(beta, *_ON_FLOATS)
            v, echo, excess = self._fit
        if phase == UL2.name and echo is not None:
            block: Complex = root(beta[phase]) / excess * echo
            return block
        return product(root(beta[phase] / excess) * v, herm(self.p))

    def _fitted(
        self, beta: Mapping[str, Real], larger: _Function, root: _Function, power: _Function
    ) -> tuple[Complex, Complex | None, Any]:
        """√ω v, its echo if there is a UL-2, and the factor by which v's squared length is too large."""
        v = self.v * self.weight**0.5
        excess = larger(1, beta.get(UL1.name, 0) * power(v) / self.power)
        if UL2.name not in beta:
            return v, None, excess
        echo = product(v, herm(v) @ self.Y)
        return v, echo, larger(excess, root(beta[UL2.name] * power(echo) / (self.tau * self.power)))

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        """For each uplink phase the power per symbol [D] at β = 1, were v not shortened."""
        faint = dict.fromkeys(phases, np.full((self.drops, 1, 1), _FAINT))
        return {phase: energy(self.uplink(phase, faint)) / (_FAINT * self.tau) for phase in phases}
