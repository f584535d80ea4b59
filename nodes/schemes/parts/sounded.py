"""For the schemes that know each stream's channel from one sounding, by one antenna of its UE."""

import numpy as np
from numpy.typing import NDArray

from nodes.maths import herm, ratio
from nodes.scheme import BaseStation, Complex, Flags, PublicSettings, Real, UserEquipment

Columns = slice | NDArray[np.intp]
_MOST_UNKNOWNS = 1024  # of one BS's joint estimate


class OneAntennaUE(UserEquipment):
    """Stream s leaves from antenna s, as its pilot did. The UE still listens with all its antennas."""

    shares_batches = True

    def prepare(self) -> None:
        D, N, S = self.v.shape
        self.x = np.tile(np.sqrt(self.power / S) * np.eye(N, S, dtype=complex), (D, 1, 1))


def check_pilots(setup: PublicSettings) -> str | None:
    """Random pilots overlap in part, so a BS has to estimate all its channels at once."""
    unknowns = min(setup.pilot_length, sum(setup.streams)) * max(setup.bs_antennas)
    if setup.random_pilots and unknowns > _MOST_UNKNOWNS:
        return (
            f"On random pilots, a BS's MMSE estimate solves {unknowns:,} equations at once here, and the "
            f"limit is {_MOST_UNKNOWNS:,}. Use orthogonal or reused pilots, or lower training.pilot_length."
        )
    return None


def coherent(bs: BaseStation, rows: Columns = slice(None), columns: Columns = slice(None)) -> Flags:
    """Which pairs of streams have overlapping pilots, or one UE, as [1, row, column].

    The phases of any other two are independent, so a mean of their product is exactly zero. Known lines of
    sight tie the phases of all streams together.
    """
    ue = np.repeat(np.arange(bs.setup.ues), bs.setup.streams)
    overlap = np.abs(herm(bs.P[:, :, rows]) @ bs.P[:, :, columns]) > 1e-6
    pairs: Flags = overlap | (ue[rows, None] == ue[columns]) | bs.setup.known_los
    return pairs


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
