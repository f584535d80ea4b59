"""The MMSE estimate of a BS's channels, from a sounding block and their covariances."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, herm

Columns = slice | Sequence[int] | NDArray[np.intp]
_ROUNDING = 1e-13
_TINY = 1e-150


class Estimator:
    """`mmse_estimate` in two steps, for statistics that serve many blocks. The arguments are the same.

    `C` and `known` [·, L, M, M] are the covariances of the errors and of the estimates.

    >>> estimator = Estimator(np.ones((1, 1, 1)), np.full((1, 1, 1, 1), 3.0), 1.0, noise=1.0, wanted=[0])
    >>> estimator.estimate(estimator.despread(np.array([[[4.0]]]))).round(3)
    array([[[3.]]])
    """

    def __init__(self, P: Complex, R: Complex, power: Real | float, noise: float, wanted: Columns) -> None:
        tau = P.shape[1]
        (K, M) = R.shape[1:3]
        power = np.broadcast_to(power, K)
        self._despread = P[:, :, wanted] / np.sqrt(tau)
        heard = np.abs(herm(self._despread) @ P) ** 2 * power  # τ ρ_i where i is on the pilot, or else 0
        Psi = (heard @ R.reshape(len(R), K, M * M)).reshape(max(len(P), len(R)), -1, M, M)
        # Without noise, a covariance of low rank would make Ψ singular.
        loading = noise + _ROUNDING * np.linalg.trace(Psi).real + _TINY
        self.Psi: Complex = Psi + loading[..., None, None] * np.eye(M)  # [·, L, M, M], the covariance of y
        cross = np.sqrt(tau * power[wanted])[:, None, None] * R[:, wanted]
        self.filters: Complex = herm(np.linalg.solve(self.Psi, cross))  # √(τρ) R Ψ⁻¹
        self.known: Complex = self.filters @ cross  # the covariance of the estimate
        self.C: Complex = R[:, wanted] - self.known

    def despread(self, Y: Complex) -> Complex:
        """y = Y p/√τ for each wanted pilot: [drop, M, L]."""
        y: Complex = Y @ self._despread
        return y

    def estimate(self, y: Complex) -> Complex:
        """ĥ [drop, M, L]."""
        h: Complex = np.einsum("...lmn,...nl->...ml", self.filters, y)
        return h


def mmse_estimate(
    Y: Complex, P: Complex, R: Complex, power: Real | float, noise: float, wanted: Columns | None = None
) -> tuple[Complex, Complex]:
    """ĥ_k = √(τρ_k) R_k Ψ⁻¹ Y p_k/√τ as [drop, M, L], and its error's covariance C_k as [drop or 1, L, M, M].

    Y [drop, M, τ] is a block in which each of K antennas sent its pilot, a column of P [drop or 1, τ, K], at
    `power` (W; one number, or K). R [drop or 1, K, M, M] holds their channels' covariances. Ψ is
    τ Σ ρ_i R_i + noise·I over those on k's pilot; a pilot that overlaps k's in part counts in part.
    `wanted` lists the L columns to estimate, and is all K by default.

    A BS of one antenna hears two UEs on one pilot. It divides what it hears by their gains, 3 and 1:

    >>> Y, P = np.array([[[8]]], complex), np.ones((1, 1, 2), complex)
    >>> R = np.array([3, 1], complex).reshape(1, 2, 1, 1)
    >>> h, C = mmse_estimate(Y, P, R, power=1.0, noise=4.0)
    >>> h.real.round(3), C.real.ravel().round(3)
    (array([[[3., 1.]]]), array([1.875, 0.875]))
    """
    estimator = Estimator(P, R, power, noise, slice(None) if wanted is None else wanted)
    return estimator.estimate(estimator.despread(Y)), estimator.C
