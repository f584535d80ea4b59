"""What the drops of a set-up share: gains, directions, antenna correlation, pilots and clusters."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm
from airlink.entropy import Streams
from airlink.names import BS, index_of, role_of
from airlink.settings import AirSettings, Propagation, PublicSettings
from airlink.wire.control import SuppliedSetup
from airlink.wire.messages import Statistics
from channel_server.physics import clusters, geometry, scattering, supplied
from channel_server.physics.links import Links

Array = TypeVar("Array", bound=NDArray[Any])


class LargeScale:
    """The set-ups of one batch, from the built-in model or a file. Each array has a leading axis of set-ups.

    `recorded` has them in place of the file, which is then not opened.
    """

    def __init__(
        self,
        setup: PublicSettings,
        air_settings: AirSettings,
        drops: range,
        recorded: Sequence[SuppliedSetup] = (),
    ) -> None:
        assert air_settings.model is not None
        self._setup = setup
        self.model = air_settings.model
        self._power_gain = 10 ** (air_settings.gain_db / 10)
        numbers = setups_of(drops, air_settings.realisations)
        self._place = np.array(drops) // air_settings.realisations - numbers.start
        if air_settings.file:
            self.links = supplied.links(air_settings, numbers, recorded)
        else:
            modelled = _links if air_settings.realisations == 1 else _remembered_links
            self.links = modelled(self.model, air_settings.key, setup.ues, max(setup.bs_antennas), numbers)
        self.gain = self.links.gain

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
        return np.array([clusters.assign_pilots(gain, pilots) for gain in self.gain])

    @cached_property
    def serves(self) -> Flags:
        """[set-up, bs, ue]"""
        if self.links.serves is not None:
            return self.links.serves
        return np.array([clusters.clusters(*one) for one in zip(self.gain, self.pilot, strict=True)])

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


def setups_of(drops: range, realisations: int) -> range:
    """The numbers of the set-ups that these drops belong to."""
    return range(drops[0] // realisations, drops[-1] // realisations + 1)


def exponential_root(correlation: float, size: int) -> Real:
    """L with L Lᵀ = [r^|i − j|], the exponential correlation model."""
    index = np.arange(size)
    return np.linalg.cholesky(correlation ** np.abs(index[:, None] - index).astype(float))


def _links(model: Propagation, key: bytes, ues: int, antennas: int, setups: range) -> Links:
    """Each link's δ, the cosine of its angle to the arrays, its delay, and the root of its local scattering.

    The arrays lie along x. With local scattering they lie along y, where that model's formula has them.
    """
    terminals = geometry.ue_positions(model, key, ues, setups)
    offsets = geometry.offsets(model, geometry.bs_positions(model, key, setups), terminals)
    distance = np.linalg.norm(offsets, axis=-1)
    gain = geometry.path_gain(model, distance)
    if model.shadowing_db:
        streams = Streams(key)
        normal = np.array([streams.stream(s, "shadowing").standard_normal(gain.shape[1:]) for s in setups])
        if model.shadowing_decorrelation_m:
            for own, where in zip(normal, terminals, strict=True):
                own[:] = own @ _shadowing_root(model, model.shadowing_decorrelation_m, where).T
        gain = gain * 10 ** (model.shadowing_db * normal / 10)
    spread = model.angular_spread_deg
    roots = None
    if spread is not None:
        roots = np.array([scattering.correlation_roots(one, spread, antennas) for one in offsets])
    cosine = offsets[..., 0 if spread is None else 1] / np.maximum(distance, 1e-9)
    return Links(gain, np.broadcast_to(model.rician_k, gain.shape), cosine, geometry.delays(distance), roots)


_remembered_links = lru_cache(maxsize=1)(_links)  # a set-up often spans many batches


def _shadowing_root(model: Propagation, decorrelation_m: float, ues: Real) -> Real:
    """L [ue, ue] with L Lᵀ = 2^(−distance/decorrelation_m)."""
    correlation = 2 ** (-np.linalg.norm(geometry.offsets(model, ues, ues), axis=-1) / decorrelation_m)
    try:
        return np.linalg.cholesky(correlation + 1e-10 * np.eye(len(ues)))  # two UEs may share a spot
    except np.linalg.LinAlgError:
        # Where the correlation reaches around a wrapped area, no field has it exactly. Take the nearest.
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 1e-10))) @ vectors.T
        unit: Real = root / np.linalg.norm(root, axis=1, keepdims=True)
        return unit
