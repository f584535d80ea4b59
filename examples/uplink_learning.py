"""Uplink combiners that are learnt from gradients sent over the air, with no backhaul.

    airbed run --scheme examples/uplink_learning.py --uplink --fair

The idea is that of Wang, Dai and Jiang, "Distributed Learning for Uplink Cell-Free Massive MIMO Networks"
(2023): treat the network as the layers of a neural one, and let reciprocity do the backpropagation. This is
our own variant of it, and does not reproduce their algorithm or figures.

With C_b = [H_b1 x_1, …, H_bK x_K] and G = Σ_b V_bᴴ C_b, the loss and its gradient at BS b are

    ‖G − t I‖² + σ² Σ_b ‖V_b‖²,     C_b (G − t I)ᴴ + σ² V_b.

Its minimum is centralised MMSE combining, times t. The BSs send W = V in the DL, so UE j hears row j of Gᴴ.
It sends back that row's error along x_j, and the air adds up the first term of the gradient.
"""

import numpy as np

from nodes.maths import herm, solve_loaded, within_power
from nodes.scheme import DL, UL1, BaseStation, Scheme, UserEquipment, uplink


def target(setup):
    """t puts each UE's own stream this far over its noise. A larger t would take more than a BS's power."""
    return np.sqrt(setup.ue_power * setup.ue_noise * 10 ** (setup.options["snr_db"] / 10))


class UE(UserEquipment):
    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        if iteration == 0:
            self.x = self.x  # it keeps its first precoder, which lies along v at full power

    def uplink(self, phase, beta):
        if phase == "ul1":  # as data would arrive, so that each BS learns the covariance of its input
            return self.x @ herm(self.p)
        error = herm(self.x) @ self.Y - target(self.setup) * herm(self.p)
        return np.sqrt(beta["gradient"]) * self.x @ error


class BS(BaseStation):
    def prepare(self):
        self.move = None

    def update(self, heard):
        if self.move is None:  # learning starts from V = 0, where the gradient is −t C_b
            self.move = self.W = np.zeros_like(self.W)
            gradient = -target(self.setup) * self.correlate(heard.Y["ul1"])
        else:
            gradient = self.correlate(heard.unscaled("gradient")) + self.setup.bs_noise * self.W
        # Each BS whitens its own input, as a layer of a neural network might.
        direction = solve_loaded(heard.Y["ul1"] / np.sqrt(self.tau), 0.0, gradient)
        self.move = self.setup.options["momentum"] * self.move - (self.setup.step or 0.1) * direction
        self.W = within_power(self.W + self.move, self.power)  # V is W, as this BS does not set it


SCHEME = Scheme(
    name="uplink-learning",
    summary="Uplink combiners from gradients sent over the air",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, uplink("gradient")),
    options={"momentum": 0.6, "snr_db": 35.0},
    percentile=100,
)
