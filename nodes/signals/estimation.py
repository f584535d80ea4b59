"""The linear MMSE estimate of a BS's channels, from a sounding block and their covariances."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, herm, row_energy

Columns = slice | Sequence[int] | NDArray[np.intp]
_ROUNDING = 1e-13
_TINY = 1e-150


class Estimator:
    """`mmse_estimate` in two steps, for statistics that serve many blocks. The arguments are the same.

    `C` [·, L, M, M] is the covariance of the errors, and `known` is E[ĥ ĥᴴ] = R − C.

    >>> estimator = Estimator(np.ones((1, 1, 1)), np.full((1, 1, 1, 1), 3.0), 1.0, noise=1.0, wanted=[0])
    >>> estimator.estimate(estimator.despread(np.array([[[4.0]]]))).round(3)
    array([[[3.]]])
    """

    def __init__(
        self,
        P: Complex,
        R: Complex,
        power: Real | float,
        noise: float,
        wanted: Columns,
        jointly: bool = False,
        *,
        mean: Complex | None = None,
    ) -> None:
        tau = P.shape[1]
        (K, M) = R.shape[1:3]
        self.P = P
        self.power: Real = np.broadcast_to(power, K)
        self.noise = noise
        self.wanted = wanted
        self.jointly = jointly
        self.mean = mean
        if mean is not None:  # only what varies around it is estimated
            direct = mean.mT[..., :, None] * mean.mT[..., None, :].conj()
            R = R - direct
        if jointly:  # y is all that lies in the pilots' span, and one Ψ serves every column
            self.despreader, parts = np.linalg.qr(P)
            sent = parts.conj() * np.sqrt(self.power)  # [·, n, K]
            cross = np.einsum("...tk,...kmn->...ktmn", sent, R)
            rows = sent.shape[1] * M
            Psi = np.einsum("...ktmn,...uk->...tmun", cross, sent.conj(), optimize=True)
            Psi = Psi.reshape(-1, 1, rows, rows)
            cross = cross[:, wanted].reshape(len(cross), -1, rows, M)
        else:
            self.despreader = P[:, :, wanted] / np.sqrt(tau)
            heard = np.abs(herm(self.despreader) @ P) ** 2 * self.power  # τ ρ_i where i is on the pilot, or 0
            Psi = (heard @ R.reshape(len(R), K, M * M)).reshape(max(len(P), len(R)), -1, M, M)
            cross = np.sqrt(tau * self.power[wanted])[:, None, None] * R[:, wanted]
        # Without noise, a covariance of low rank would make Ψ singular.
        loading = noise + _ROUNDING * np.linalg.trace(Psi).real + _TINY
        if mean is not None:
            self.mean_y = self.despread((mean * np.sqrt(self.power)) @ herm(P))
            # Taking the means out of R has left their rounding in Ψ.
            taken = row_energy(mean.mT)[:, None] * self.power  # [·, 1, K]
            overlap = np.abs(herm(self.despreader) @ P) ** 2
            in_Psi = np.sum(overlap * taken, axis=2)
            loading = loading + _ROUNDING * (in_Psi.sum(axis=1, keepdims=True) if jointly else in_Psi)
        self.Psi: Complex = Psi + loading[..., None, None] * np.eye(Psi.shape[-1])  # the covariance of y
        self.filters: Complex = herm(_solve(self.Psi, cross))  # √(τρ) R Ψ⁻¹
        self.known: Complex = self.filters @ cross
        self.C: Complex = R[:, wanted] - self.known
        if mean is not None:
            self.known = self.known + direct[:, wanted]

    def despread(self, Y: Complex) -> Complex:
        """y = Y p/√τ for each wanted pilot: [drop, M, L]. With `jointly`, Y in a basis of their span."""
        y: Complex = Y @ self.despreader
        return y

    def estimate(self, y: Complex) -> Complex:
        """ĥ [drop, M, L]."""
        if self.mean is None:
            return self._filtered(y)
        return self.mean[:, :, self.wanted] + self._filtered(y - self.mean_y)

    def _filtered(self, y: Complex) -> Complex:
        if self.jointly:
            return (self.filters @ y.mT.reshape(len(y), 1, -1, 1))[..., 0].mT
        h: Complex = np.einsum("...lmn,...nl->...ml", self.filters, y)
        return h


def _solve(Psi: Complex, cross: Complex) -> Complex:
    """Ψ⁻¹ `cross` [·, L, n, M]. Where all L have one Ψ, it is factorised once."""
    D, L, n, M = cross.shape
    if Psi.shape[1] == L:
        return np.linalg.solve(Psi, cross)
    side_by_side = cross.swapaxes(1, 2).reshape(D, n, L * M)
    return np.linalg.solve(Psi[:, 0], side_by_side).reshape(D, n, L, M).swapaxes(1, 2)


def mmse_estimate(
    Y: Complex,
    P: Complex,
    R: Complex,
    power: Real | float,
    noise: float,
    wanted: Columns | None = None,
    jointly: bool = False,
    *,
    mean: Complex | None = None,
) -> tuple[Complex, Complex]:
    """ĥ_k = √(τρ_k) R_k Ψ⁻¹ Y p_k/√τ as [drop, M, L], and its error's covariance C_k as [drop or 1, L, M, M].

    Y [drop, M, τ] is a block in which each of K antennas sent its pilot, a column of P [drop or 1, τ, K], at
    `power` (W; one number, or K). R [drop or 1, K, M, M] holds their channels' covariances. Ψ is
    τ Σ ρ_i R_i + noise·I over those on k's pilot; a pilot that overlaps k's in part counts in part.
    `wanted` lists the L columns to estimate, and is all K by default.

    Where pilots overlap in part, as random ones do, the other pilots' directions tell of h_k too. `jointly`
    uses them all, at the cost of a system of min(τ, K)·M rows. Elsewhere it changes nothing.

    `mean` [drop or 1, M, K] holds the channels' means m, if they have any, and R stays E[h hᴴ]. The formula
    then gives ĥ − m, from R − m mᴴ and from what Y holds beyond its own mean.

    A BS of one antenna hears two UEs on one pilot. It divides what it hears by their gains, 3 and 1:

    >>> Y, P = np.array([[[8]]], complex), np.ones((1, 1, 2), complex)
    >>> R = np.array([3, 1], complex).reshape(1, 2, 1, 1)
    >>> h, C = mmse_estimate(Y, P, R, power=1.0, noise=4.0)
    >>> h.real.round(3), C.real.ravel().round(3)
    (array([[[3., 1.]]]), array([1.875, 0.875]))

    If the second channel is known to be 1, the rest belongs to the first:

    >>> h, C = mmse_estimate(Y, P, R, power=1.0, noise=4.0, mean=np.array([[[0, 1]]], complex))
    >>> h.real.round(3), C.real.ravel().round(3)
    (array([[[3., 1.]]]), array([1.714, 0.   ]))
    """
    estimator = Estimator(P, R, power, noise, slice(None) if wanted is None else wanted, jointly, mean=mean)
    return estimator.estimate(estimator.despread(Y)), estimator.C
