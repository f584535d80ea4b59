"""What the drops of a set-up share: gains, directions, antenna correlation, pilots and clusters.

The rules for who gets which reused pilot, and which BS serves whom, are those of Demir, Björnson and
Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO" (2021). They take one set-up's gains
[bs, ue].
"""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm
from airlink.names import BS, index_of, role_of
from airlink.settings import AirSettings, PublicSettings
from airlink.wire.messages import Statistics
from channel_server.physics.links import Links

Array = TypeVar("Array", bound=NDArray[Any])


class LargeScale:
    """The set-ups of one batch, whose `links` are given. Each array has a leading axis of set-ups."""

    def __init__(self, setup: PublicSettings, air_settings: AirSettings, drops: range, links: Links) -> None:
        assert air_settings.model is not None
        self._setup = setup
        self.model = air_settings.model
        self.links = links
        self.gain = links.gain
        self._power_gain = 10 ** (air_settings.gain_db / 10)
        numbers = np.array(drops) // air_settings.realisations
        self._place = numbers - numbers[0]

    def by_drop(self, array: Array) -> Array:
        """With a leading axis of drops in place of set-ups. Within one set-up, it is a read-only view."""
        shape = (len(self._place), *array.shape[1:])
        spread: Any = np.broadcast_to(array, shape) if len(array) == 1 else array[self._place]
        result: Array = spread
        return result

    @cached_property
    def pilot(self) -> NDArray[np.int64]:
        """[set-up, ue]. Without reuse, each UE has its own."""
        if self._setup.reuse and self.links.pilot is not None:
            return self.links.pilot
        pilots = self._setup.pilot_length if self._setup.reuse else self._setup.ues
        return np.array([assign_pilots(gain, pilots) for gain in self.gain])

    @cached_property
    def serves(self) -> Flags:
        """[set-up, bs, ue]"""
        if self.links.serves is not None:
            return self.links.serves
        return np.array([clusters(*one) for one in zip(self.gain, self.pilot, strict=True)])

    def covariances(self, b: int) -> Complex:
        """R_bk = E[h hᴴ], where h is the channel of any one antenna of UE k, as [set-up, ue, M, M]."""
        links = self.links
        M = self._setup.bs_antennas[b]
        L = exponential_root(self.model.bs_correlation, M) + 0j if links.roots is None else links.roots[:, b]
        R = L[..., :M, :M] @ herm(L[..., :M, :M])
        rician_k = links.rician_k[:, b, :, None, None]
        if links.has_line_of_sight:
            R = R + rician_k * links.direct_covariance(b, M)
        scaled: Complex = R * (self.gain[:, b, :, None, None] * (self._power_gain / (1 + rician_k)))
        return scaled

    def statistics(self, node: str) -> Statistics:
        """All that this node is told: the pilots, and for a BS its own links and its own cluster."""
        told = Statistics(self.by_drop(self.pilot.astype(np.float64)))
        if role_of(node) == BS:
            b = index_of(node)
            told.R = self.by_drop(self.covariances(b))
            told.serves = self.by_drop(self.serves[:, b].copy())
        return told

    def state(self) -> dict[str, NDArray[Any]]:
        """Its part of state.npz."""
        arrays: dict[str, NDArray[Any]] = {"gain": self.gain * self._power_gain}
        if self._setup.reuse:
            arrays |= {"pilot": self.pilot, "serves": self.serves}
        given = {"pilot": self.links.pilot, "serves": self.links.serves}
        arrays |= {name: array for name, array in given.items() if array is not None}
        return {name: np.ascontiguousarray(self.by_drop(array)) for name, array in arrays.items()}


def exponential_root(correlation: float, size: int) -> Real:
    """L with L Lᵀ = [r^|i − j|], the exponential correlation model."""
    index = np.arange(size)
    return np.linalg.cholesky(correlation ** np.abs(index[:, None] - index).astype(float))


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
