"""A user's scheme that builds on the classes of `ota-residual`, and on what their file imports and calls."""

import numpy as np

from airlink.arrays import energy
from nodes.clusters import NORMALISATIONS, Cluster, clusters, precode  # noqa: F401
from nodes.cover_codes import CoveredEquipment, CoveredStation
from nodes.maths import product, row_energy
from nodes.scheme import BaseStation, Scheme
from nodes.schemes import ota_residual as base


class UE(base.UE):
    def prepare(self):
        self.pilots = self.fairness = self._context = "its own"

    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        assert np.allclose(row_energy(self.e).ravel() / self.tau, self.mse.ravel())
        self.gain = 0.9 * self.gain


class BS(base.BS):
    def prepare(self):
        self.pilots = self.fairness = self.rule = self.step = self._context = "its own"

    def update(self, heard):
        super().update(heard)
        C = self.separate(heard.unscaled("ul1"))
        nudge = self.at_full_power(self.local(heard.Y["ul1"])) + 1e-3 * self.at_full_power(C)
        if self.setup.reuse:
            nudge = nudge * self.turns(heard.iteration)
        self.W = self.at_full_power(self.W + 0.1 * base.STEP * nudge)
        assert self._by_fft in (True, False) and energy(product(self.W, self._PH)).all()
        assert isinstance(self, BaseStation) and self.despread.shape == self.P.shape


assert issubclass(CoveredStation, BaseStation) and hasattr(CoveredEquipment, "learn")
SCHEME = Scheme(
    name="subclass", bs=BS, ue=UE, options=base.SCHEME.options, percentile=90, streams=True, reuse=True
)
