"""The statistics of every link in some set-ups: drawn by the built-in model, or taken from supplied ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm, ratio
from airlink.entropy import Streams
from airlink.settings import Propagation
from airlink.wire.control import SuppliedSetup
from channel_server.physics import geometry

_LOADING = 1e-9  # keeps the matrix of a narrow spread positive definite
_GAUSSIAN_TAIL = 6.1  # exp(−x²) is below double precision from here on
# An eigenvalue below this share of the link's gain is rounding. Its root would differ between machines.
_LEAST_EIGENVALUE = 1e-12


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

    def direct_covariance(self, b: int, antennas: int) -> Complex:
        """a aᴴ [set-up, ue, M, M], for BS b's response a to each line of sight."""
        if self.response is not None:
            a = self.response[:, b]
            return a[..., :, None] * a[..., None, :].conj()
        lag = np.arange(antennas)[:, None] - np.arange(antennas)
        linear: Complex = np.exp(1j * np.pi * self.cosine[:, b, :, None, None] * lag)
        return linear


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
