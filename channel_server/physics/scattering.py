"""Local scattering: the correlation between the antennas of a half-wavelength linear array."""

import math

import numpy as np

from airlink.arrays import Complex, Real

_LOADING = 1e-9  # keeps the matrix of a narrow spread positive definite
_NEGLIGIBLE = 6.1  # exp(−x²) is below double precision from here on


def correlation_roots(offsets: Real, spread_deg: float, antennas: int) -> Complex:
    """Lower triangular L [bs, ue, M, M] with (L Lᴴ)[m, n] = E[exp(jπ(m − n) sin φ cos θ)].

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
    kept = np.abs(orders) * spread < _NEGLIGIBLE
    return orders[kept], bessel[kept] * np.exp(-((orders[kept, None] * spread) ** 2))
