"""What the drops of a set-up share: gains, directions, antenna correlation, pilots and clusters.

`Links` are drawn by the built-in model, or taken from supplied set-ups. `LargeScale` follows from them.

The rules for who gets which reused pilot, and which BS serves whom, are those of Demir, Björnson and
Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO" (2021). They take one set-up's gains
[bs, ue].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm, ratio
from airlink.entropy import Streams
from airlink.names import BS, index_of, role_of
from airlink.retired import Retired
from airlink.settings import AirSettings, Propagation, PublicSettings
from airlink.wire.control import SuppliedSetup
from airlink.wire.messages import Statistics
from channel_server.physics import geometry

_LOADING = 1e-9  # keeps the matrix of a narrow spread positive definite
_GAUSSIAN_TAIL = 6.1  # exp(−x²) is below double precision from here on
# An eigenvalue below this share of the link's gain is rounding. Its root would differ between machines.
_LEAST_EIGENVALUE = 1e-12

Array = TypeVar("Array", bound=NDArray[Any])


@dataclass(frozen=True)
class Links:
    """Each array begins [set-up, bs, ue], but for `pilot` [set-up, ue]."""

    gain: Real  # δ: the whole mean gain per pair of antennas
    rician_k: Real  # κ, linear
    cosine: Real  # of the angle between the line of sight and half-wavelength linear arrays
    delay_s: Real  # after the UE's nearest BS, to which the UE is timed
    roots: Complex | None = None  # [·, M, M]: L, where L Lᴴ correlates the scattered part at the BS
    response: Complex | None = None  # [·, M]: the BS's to the line of sight, in place of a linear array's
    pilot: NDArray[np.int64] | None = None  # these two replace the built-in rules
    serves: Flags | None = None
    supplied: tuple[SuppliedSetup, ...] = ()  # what it was made from, if that was a file

    @cached_property
    def has_line_of_sight(self) -> bool:
        return bool(self.rician_k.any())


def modelled_links(model: Propagation, key: bytes, ues: int, antennas: int, setups: range) -> Links:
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
        roots = np.array([correlation_roots(one, spread, antennas) for one in offsets])
    cosine = offsets[..., 0 if spread is None else 1] / np.maximum(distance, 1e-9)
    return Links(gain, np.broadcast_to(model.rician_k, gain.shape), cosine, geometry.delays(distance), roots)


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


def correlation_roots(offsets: Real, spread_deg: float, antennas: int) -> Complex:
    """Local scattering: the correlation between the antennas of a half-wavelength linear array.

    It gives the lower triangular L [bs, ue, M, M] with (L Lᴴ)[m, n] = E[exp(jπ(m − n) sin φ cos θ)].
    φ and θ are Gaussian around the azimuth and elevation of `offsets` [bs, ue, 3]. As their spreads are
    equal, φ + θ and φ − θ are independent, and sin φ cos θ is the mean of their sines. So the
    expectation is a product of two, each with an exact series.
    """
    x, y, z = np.moveaxis(offsets, -1, 0)
    azimuth = np.arctan2(y, x)
    elevation = np.arctan2(z, np.hypot(x, y))
    orders, weights = _series(antennas, math.radians(spread_deg))
    lag = np.abs(np.arange(antennas)[:, None] - np.arange(antennas))
    roots = np.empty((*x.shape, antennas, antennas), np.complex128)
    for b, angles in enumerate(np.stack([azimuth + elevation, azimuth - elevation], axis=1)):
        by_lag = (np.exp(1j * angles[..., None] * orders) @ weights).prod(axis=0) / (1 + _LOADING)
        by_lag[:, 0] = 1
        roots[b] = np.linalg.cholesky(by_lag[:, lag])  # it reads the lower triangle only
    return roots


def _series(antennas: int, spread: float) -> tuple[Real, Real]:
    """Orders n and weights [n, lag] with E[exp(j (π lag/2) sin α)] = Σ_n weight · exp(jn E[α]).

    α has the variance 2·spread². By the Jacobi-Anger expansion, a weight is J_n(π lag/2) exp(−n² spread²).
    """
    arguments = np.pi / 2 * np.arange(antennas)
    points = 2 * math.ceil(arguments[-1] + 12 * arguments[-1] ** (1 / 3) + 4)  # J_n vanishes beyond half
    orders = np.fft.fftfreq(points, 1 / points).round()
    circle = np.sin(2 * np.pi * np.arange(points) / points)
    bessel = np.fft.fft(np.exp(1j * np.outer(circle, arguments)), axis=0).real / points
    kept = np.abs(orders) * spread < _GAUSSIAN_TAIL
    return orders[kept], bessel[kept] * np.exp(-((orders[kept, None] * spread) ** 2))


def supplied_links(setups: Sequence[SuppliedSetup], rician_k: float, key: bytes, numbers: range) -> Links:
    """The links of the supplied set-ups with these `numbers`. `rician_k` is for those with none of their own.

    They say nothing of the UE's array, so the line of sight meets it at a random angle in each set-up.
    """
    gain = np.stack([one.gain for one in setups])
    factors = _stacked([one.rician_k for one in setups])
    factors = np.full(gain.shape, rician_k) if factors is None else factors
    response = _stacked([one.los for one in setups])
    pilot = _stacked([one.pilot for one in setups])
    streams = Streams(key)
    angles = np.array([streams.stream(s, "ue-angles").random(gain.shape[1:]) for s in numbers])
    roots = [
        None if one.R is None else _scattered_roots(one.R, one.gain, factor, one.los)
        for one, factor in zip(setups, factors, strict=True)
    ]
    return Links(
        gain=gain,
        rician_k=factors,
        cosine=np.cos(np.pi * angles),
        delay_s=np.zeros(gain.shape),
        roots=_stacked(roots),
        response=response,
        pilot=None if pilot is None else pilot.astype(np.int64),
        serves=_stacked([one.serves for one in setups]),
        supplied=tuple(setups),
    )


def _stacked(arrays: Sequence[NDArray[Any] | None]) -> NDArray[Any] | None:
    given = [array for array in arrays if array is not None]
    return np.stack(given) if given else None


def _scattered_roots(R: Complex, gain: Real, rician_k: Real, response: Complex | None) -> Complex:
    """L [bs, ue, M, M] with R = δ (κ a aᴴ + L Lᴴ)/(1 + κ).

    It is the Hermitian root, which a singular matrix has too, and which no choice of eigenvectors changes.
    """
    scattered = ratio(R, gain[..., None, None])
    a = np.ones(R.shape[:-1]) if response is None else response  # only a lone antenna may lack a response
    share = rician_k / (1 + rician_k)
    scattered -= share[..., None, None] * a[..., :, None] * a[..., None, :].conj()
    values, vectors = np.linalg.eigh(scattered)
    values = np.where(values > _LEAST_EIGENVALUE, values, 0) * (1 + rician_k[..., None])
    roots: Complex = (vectors * np.sqrt(values)[..., None, :]) @ herm(vectors)
    return roots


class LargeScale:
    """The set-ups of one batch, whose `links` are given. Each array has a leading axis of set-ups."""

    def __init__(self, setup: PublicSettings, air_settings: AirSettings, drops: range, links: Links) -> None:
        assert air_settings.model is not None
        self._setup = setup
        self.model = air_settings.model
        self.links = links
        self.gain = links.gain
        self._all_serve = air_settings.all_serve
        self._power_gain = 10 ** (air_settings.gain_db / 10)
        numbers = np.array(drops) // air_settings.realisations
        self._place = numbers - numbers[0]
        self._numbers = range(numbers[0], numbers[-1] + 1)
        self._drops = drops
        self._key = air_settings.key

    def by_drop(self, array: Array) -> Array:
        """With a leading axis of drops in place of set-ups. Within one set-up, it is a read-only view."""
        shape = (len(self._place), *array.shape[1:])
        return cast(Array, np.broadcast_to(array, shape) if len(array) == 1 else array[self._place])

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
        if self._all_serve:
            return np.ones(self.gain.shape, np.bool_)
        return np.array([clusters(*one) for one in zip(self.gain, self.pilot, strict=True)])

    def turns_by_drop(self) -> Real:
        """[drop, bs, ue]: the phase of each line of sight, in turns."""
        return self.by_drop(self._known_turns) if self._setup.known_los else self._drawn_turns(self._drops)

    @cached_property
    def _known_turns(self) -> Real:
        """[set-up, bs, ue]. A supplied response has its phase already."""
        if self.links.response is None:
            return self._drawn_turns(self._numbers)
        return np.zeros(self.gain.shape)

    def _drawn_turns(self, numbers: range) -> Real:
        streams = Streams(self._key)
        return np.array([streams.stream(n, "phase").random(self.gain.shape[1:]) for n in numbers])

    def covariances(self, b: int) -> Complex:
        """R_bk = E[h hᴴ], where h is the channel of any one antenna of UE k, as [set-up, ue, M, M]."""
        links = self.links
        M = self._setup.bs_antennas[b]
        L = exponential_root(self.model.bs_correlation, M) + 0j if links.roots is None else links.roots[:, b]
        R = L[..., :M, :M] @ herm(L[..., :M, :M])
        rician_k = links.rician_k[:, b, :, None, None]
        if links.has_line_of_sight:  # add κ a aᴴ, for the BS's response a to it
            if links.response is None:
                lag = np.arange(M)[:, None] - np.arange(M)
                R = R + rician_k * np.exp(1j * np.pi * links.cosine[:, b, :, None, None] * lag)
            else:
                a = links.response[:, b]
                R = R + rician_k * (a[..., :, None] * a[..., None, :].conj())
        scaled: Complex = R * (self.gain[:, b, :, None, None] * (self._power_gain / (1 + rician_k)))
        return scaled

    def lines_of_sight(self, b: int) -> Complex | None:
        """That part of H_bk, as [set-up, ue, M, S], or None in Rayleigh fading.

        With `known_los` it has its phase, and is the mean of H_bk. Else it lacks the phase of each drop.
        It has a column for each antenna that a stream is sounded from, up to the most streams of any UE.
        """
        links = self.links
        rician_k = links.rician_k[:, b]
        if not links.has_line_of_sight or Retired.GAUSSIAN_SAMPLES in self._setup.retired:
            return None
        step = np.pi * links.cosine[:, b, :, None]
        linear = np.exp(1j * step * np.arange(self._setup.bs_antennas[b]))
        at_bs = linear if links.response is None else links.response[:, b]
        at_ue = np.exp(-1j * step * np.arange(max(self._setup.streams)))
        power = self.gain[:, b] * self._power_gain * rician_k / (1 + rician_k)
        los: Complex = np.sqrt(power)[..., None, None] * at_bs[..., :, None] * at_ue[..., None, :]
        if self._setup.known_los:
            los = los * np.exp(2j * np.pi * self._known_turns[:, b, :, None, None])
        return los

    @cached_property
    def ue_correlation(self) -> Real | None:
        """[set-up], or None where it does not bear on the streams' channels."""
        bears = self._setup.several_streams and Retired.GAUSSIAN_SAMPLES not in self._setup.retired
        correlation = self.model.ue_correlation
        return np.full(len(self.gain), correlation) if bears and correlation else None

    def statistics(self, node: str) -> Statistics:
        """All that this node is told: the pilots, and for a BS its own links and its own cluster."""
        told = Statistics(self.by_drop(self.pilot.astype(np.float64)))
        if role_of(node) == BS:
            b = index_of(node)
            told.R = self.by_drop(self.covariances(b))
            told.serves = self.by_drop(self.serves[:, b].copy())
            if (los := self.lines_of_sight(b)) is not None:
                told.los = self.by_drop(los)
            if self.ue_correlation is not None:
                told.ue_correlation = self.by_drop(self.ue_correlation)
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
