"""Cover codes, which tell apart over time the UEs that share a pilot.

In each iteration, each UE's pilot is turned by a public phase. The UEs on one pilot turn at different speeds,
so what they leak into each other's estimates changes sign and averages out, where it would otherwise stay.
Unless pilots are reused, these classes change nothing.
"""

from functools import cached_property

import numpy as np

from nodes.maths import herm
from nodes.scheme import BaseStation, Complex, Real, UserEquipment

_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly around the circle, however many there are


def turns_of(places: Real, iteration: int) -> Complex:
    """exp(2πj (i + 1) r φ) for the r-th UE on a pilot in iteration i. The sounding came before, unturned."""
    turns: Complex = np.exp(2j * np.pi * _GOLDEN * (iteration + 1) * places)
    return turns


class CoverCodedBS(BaseStation):
    def turns(self, iteration: int) -> Complex:
        """[D, 1, K]: the factor on each UE's pilot."""
        return turns_of(self._places, iteration)

    @cached_property
    def _places(self) -> Real:
        """[D, 1, K]: how many UEs come before each one on its pilot."""
        on = self.pilot[:, None, :] == np.arange(self.tau)[:, None]
        places: Real = (on * (on.cumsum(axis=2) - 1.0)).sum(axis=1, keepdims=True)
        return places

    @cached_property
    def PH(self) -> Complex:
        return np.ascontiguousarray(herm(self.P))

    def pilot_cover_code(self, iteration: int) -> Complex | None:
        return self.turns(iteration) if self.setup.reuse else None


class CoverCodedUE(UserEquipment):
    def learn(self, Y: Complex, iteration: int) -> None:
        if self.setup.reuse:
            place = (self.pilot[:, : self.index] == self.pilot[:, self.index, None]).sum(axis=1)
            self.p = self.P[:, :, self.index, None] * turns_of(place[:, None, None], iteration)
        super().learn(Y, iteration)
