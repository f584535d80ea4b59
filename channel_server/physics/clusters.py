"""Who gets which reused pilot, and which BS serves whom, from one set-up's gains [bs, ue].

The rules are those of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
MIMO" (2021).
"""

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Flags, Real


def assign_pilots(gain: Real, pilots: int) -> NDArray[np.int64]:
    """[ue]. The first UEs get one each; a later one takes that with the least gain at its strongest BS."""
    pilot = np.arange(gain.shape[1])
    strongest = gain.argmax(axis=0)
    for k in range(pilots, len(pilot)):
        pilot[k] = np.bincount(pilot[:k], gain[strongest[k], :k]).argmin()
    return pilot


def clusters(gain: Real, pilot: NDArray[np.int64]) -> Flags:
    """[bs, ue]. A BS serves the strongest UE on each pilot, and every UE whose strongest BS it is."""
    serves = np.zeros(gain.shape, np.bool_)
    serves[gain.argmax(axis=0), np.arange(len(pilot))] = True
    for used in np.unique(pilot):
        sharing = np.flatnonzero(pilot == used)
        serves[np.arange(len(gain)), sharing[gain[:, sharing].argmax(axis=1)]] = True
    return serves
