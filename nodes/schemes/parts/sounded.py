"""For the schemes that know each stream's channel from one sounding, by one antenna of its UE."""

import numpy as np

from nodes.maths import ratio
from nodes.scheme import Complex, PublicSettings, Real, UserEquipment


class OneAntennaUE(UserEquipment):
    """Stream s leaves from antenna s, as its pilot did. The UE still listens with all its antennas."""

    shares_batches = True

    def prepare(self) -> None:
        D, N, S = self.v.shape
        self.x = np.tile(np.sqrt(self.power / S) * np.eye(N, S, dtype=complex), (D, 1, 1))


def check_pilots(setup: PublicSettings) -> str | None:
    """Each pilot is despread on its own, which is far from the best estimate where pilots overlap in part."""
    if setup.random_pilots:
        return f"{setup.scheme} needs orthogonal or reused pilots for its estimates. Change training.pilots."
    return None


def column_energies(V: Complex) -> Real:
    """‖v‖² of each column of V […, M, ΣS]."""
    energies: Real = np.sum(V.real**2 + V.imag**2, axis=-2)
    return energies


def amplitudes(energies: Real, weights: Real, limit: float) -> Real:
    """The factors [D, ΣS] that make precoders of combiners with these `energies` [D, BS, ΣS].

    Such precoders work only together, so no BS may scale its own part.
    Each stream's power over all BSs is in proportion to its weight, and the busiest BS is at the limit.
    """
    powers = ratio(weights, energies.sum(axis=1))
    busiest = (energies * powers[:, None]).sum(axis=2).max(axis=1, keepdims=True)
    return np.sqrt(powers * ratio(limit, busiest))
