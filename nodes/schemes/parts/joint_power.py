"""Downlink powers for precoders that work only together, so that no BS may scale its own part."""

import numpy as np

from nodes.maths import ratio
from nodes.scheme import Complex, Real


def column_energies(V: Complex) -> Real:
    """‖v‖² of each column of V […, M, ΣS]."""
    energies: Real = np.sum(V.real**2 + V.imag**2, axis=-2)
    return energies


def amplitudes(energies: Real, weights: Real, limit: float) -> Real:
    """The factors [D, ΣS] that make precoders of combiners with these `energies` [D, BS, ΣS].

    Each stream's power over all BSs is in proportion to its weight, and the busiest BS is at the limit.
    """
    powers = ratio(weights, energies.sum(axis=1))
    busiest = (energies * powers[:, None]).sum(axis=2).max(axis=1, keepdims=True)
    return np.sqrt(powers * ratio(limit, busiest))
