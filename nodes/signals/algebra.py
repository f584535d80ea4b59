"""The linear algebra that schemes share. Every array has a leading axis of drops.

Gains are near 1e-10, so every tolerance here is relative. Every loop stops drop by drop, so a
drop's result does not depend on the others in its batch.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, energy, energy_of_one, herm, ratio, row_energy

_ROUNDING = 1e-13
_NEWTON_STEPS = 60
_TINY = 1e-150
_HUGE = 1e150
_DUAL_SPREAD = 1e-8  # a slack limit keeps this share of the largest dual, or the system is singular
_DUAL_EXPONENT = 0.8  # ‖W_b‖² falls at most as 1/λ_b², so anything below 1 converges


def at_power(W: Complex, power: float) -> Complex:
    """W scaled so that ‖W‖² = power. A zero W stays zero. For a wideband W, that is the mean over the band.

    >>> W = np.ones((2, 4, 3), complex)  # [drop, M, K], at 12 W
    >>> W[1] = 0
    >>> energy(at_power(W, 0.5))
    array([0.5, 0. ])
    """
    return W * np.sqrt(ratio(power, power_of(W)))


def within_power(W: Complex, power: float) -> Complex:
    """W, scaled down where ‖W‖² exceeds `power`.

    >>> W = np.array([[[3j]], [[0.5]]])  # [drop, M, K]: two drops, at 9 W and 0.25 W
    >>> energy(within_power(W, 1.0))
    array([1.  , 0.25])
    """
    scaled: Complex = W * np.sqrt(power / np.maximum(power_of(W), power))
    return scaled


def power_of(W: Complex) -> Real:
    """‖W‖², or for a wideband W its mean over the band, in a shape that broadcasts to W's.

    >>> power_of(np.array([[[3, 4j]]]))
    array([[[25.]]])
    """
    powers = energy(W)[..., None, None]
    return powers.mean(axis=1, keepdims=True) if W.ndim == 4 else powers


def product(A: Complex, B: Complex) -> Complex:
    """A @ B. Where A is one column, as with one stream, broadcasting gives that sooner.

    >>> product(np.array([[[2.0]]]), np.array([[[3.0, 4.0]]]))
    array([[[6., 8.]]])
    """
    return A * B if A.shape[-1] == 1 else A @ B


def solve_loaded(C: Complex, loading: Real | float, R: Complex) -> Complex:
    """(C Cᴴ + loading·I)⁻¹ R, for C [drop, n, ·] and a loading per drop. Finite even for a singular C Cᴴ.

    C and R may have an axis of subcarriers after the drops. The loading is then [drop] or [drop, F].

    >>> C = np.array([[[1, 0], [0, 2]]], complex)  # C Cᴴ + I = diag(2, 5)
    >>> R = np.ones((1, 2, 1), complex)  # [drop, n, ·]
    >>> solve_loaded(C, 1.0, R)[0, :, 0].real
    array([0.5, 0.2])
    """
    A = C @ herm(C)
    if A.ndim == 4 and np.ndim(loading) == 1:
        loading = np.asarray(loading)[:, None]
    diagonal = A.reshape(*A.shape[:-2], -1)[..., :: A.shape[-1] + 1]
    if diagonal.size == A.shape[-1]:  # one matrix, for which a plain float is quicker
        diagonal += _ROUNDING * energy_of_one(C) + (loading + _TINY)
    else:
        diagonal += (_ROUNDING * energy(C) + (loading + _TINY))[..., None]
    return np.linalg.solve(A, R)


def combiner(Y: Complex, p: Complex, noise: float = 0.0) -> Complex:
    """v = (Y Yᴴ + τ·noise·I)⁻¹ Y p, as [drop, N, S], from a block Y [drop, N, τ] and pilots p [·, τ, S].

    `noise` (W) is for a noiseless Y; a received Y holds its noise already.

    >>> p = np.ones((1, 4, 1), complex)  # τ = 4
    >>> Y = 2 * herm(p)  # one antenna hears its pilot with an amplitude gain of 2
    >>> combiner(Y, p).real  # v undoes the gain
    array([[[0.5]]])
    >>> combiner(Y, p, noise=4.0).real  # and shrinks by half at an SNR of 0 dB
    array([[[0.25]]])
    """
    return solve_loaded(Y, Y.shape[-1] * noise, Y @ p)


def solve_bounded(A: Complex, R: Complex, power: float) -> Complex:
    """W = (A + λI)⁻¹ R, for the least λ ≥ 0 that makes A + λI semidefinite and ‖W‖² ≤ power.

    A is Hermitian [drop, M, M], and may be indefinite or singular. R and W are [drop, M, K].
    In A's eigenbasis ‖W‖² = Σ cᵢ/(dᵢ + λ)², and 1/‖W‖ is concave in λ, so Newton's method climbs
    to the root from any point left of it.

    >>> A, R = np.eye(2, dtype=complex)[None], np.array([[[3], [4]]], complex)
    >>> solve_bounded(A, R, power=100.0)[0, :, 0].real  # A⁻¹R takes 25 W, so λ = 0
    array([3., 4.])
    >>> solve_bounded(A, R, power=1.0)[0, :, 0].real  # λ = 4 brings it down to 1 W
    array([0.6, 0.8])
    """
    if max(np.ndim(A), np.ndim(R)) > 3:
        raise ValueError(
            "solve_bounded takes [drop, M, ·], with no axis of subcarriers. solve_loaded takes one."
        )
    d, U = np.linalg.eigh(A)
    C = herm(U) @ R
    c = row_energy(C) / power
    if len(A) == 1:  # on plain floats the same steps take a tenth of the time
        gaps = np.array(_gaps_of_one(d.tolist()[0], c.tolist()[0]), U.dtype)
    else:
        gaps = _gaps(d.T, c.T).T[:, None]
    W: Complex = (U / gaps) @ C
    return W


def _gaps(d: Real, c: Real) -> Real:
    """Each dᵢ + λ as [i, drop], where Σ cᵢ/(dᵢ + λ)² comes down to 1."""
    d = d.copy()
    c = c.copy()
    gaps: Real = d + np.maximum(-d[0], 0.0)
    # What R has in A's null space by rounding alone must not take the power.
    gaps[(gaps <= _ROUNDING * np.maximum(-d[0], d[-1])) & (c <= _ROUNDING**2 * c.sum(axis=0))] = _HUGE
    dual = np.maximum((np.sqrt(c) - gaps).max(axis=0), 0.0)
    for _ in range(_NEWTON_STEPS):
        inverses = np.reciprocal(gaps + dual)
        terms = c * inverses * inverses
        used = np.add.reduce(terms)
        over = used > 1 + _ROUNDING
        if not np.count_nonzero(over):
            break
        dual += over * used * (np.sqrt(used) - 1) / (np.add.reduce(terms * inverses) + _TINY)
    gaps += dual
    return gaps


def _gaps_of_one(d: list[float], c: list[float]) -> list[float]:
    """The same for one drop, operation for operation, so that no result depends on the batch."""
    shift = max(-d[0], 0.0)
    null = _ROUNDING * max(-d[0], d[-1])
    faint = _ROUNDING**2 * sum(c)
    pairs = []
    dual = 0.0
    for d_i, c_i in zip(d, c, strict=True):
        gap = _HUGE if d_i + shift <= null and c_i <= faint else d_i + shift
        pairs.append((gap, c_i))
        dual = max(dual, math.sqrt(c_i) - gap)
    for _ in range(_NEWTON_STEPS):
        used = slope = 0.0
        for gap, c_i in pairs:
            inverse = 1 / (gap + dual)
            term = c_i * inverse * inverse
            used += term
            slope += term * inverse
        if not used > 1 + _ROUNDING:
            break
        dual += used * (math.sqrt(used) - 1) / (slope + _TINY)
    return [gap + dual for gap, _ in pairs]


def solve_joint(
    Y: Complex,
    T: Complex,
    antennas: tuple[int, ...],
    power: float,
    duals: Real | None = None,
    steps: int = 50,
    tolerance: float = 1e-3,
) -> tuple[Complex, Real]:
    """Minimise ‖Yᴴ W − T‖² with ‖W_b‖² ≤ power at each BS. Returns W [drop, ΣM, K] and λ [drop, B].

    Y is [drop, ΣM, r] and T is [·, r, K]; `antennas` gives each BS's rows. The minimiser is
    W = (Y Yᴴ + diag λ)⁻¹ Y T, and the coupled duals follow λ_b ← λ_b (‖W_b‖²/power)^0.8. They stop
    after `steps`, or when no λ_b moves by more than `tolerance` of their sum. Passing the duals of
    a nearby problem saves most steps. W always keeps the limits.

    Two BSs of one antenna serve one UE. They cannot reach the target, so each uses all of its 1 W:

    >>> Y, T = np.array([[[1], [2]]], complex), np.array([[[10]]], complex)
    >>> W, duals = solve_joint(Y, T, antennas=(1, 1), power=1.0)
    >>> W[0, :, 0].real.round(2), duals.round()
    (array([1., 1.]), array([[ 7., 14.]]))
    """
    drops, rows, _ = Y.shape
    starts = np.cumsum((0, *antennas[:-1]))
    T = np.broadcast_to(T, (drops, *T.shape[-2:]))
    floor = (_ROUNDING / 10 * energy(Y) + _TINY)[:, None]
    if duals is None:
        duals = np.sqrt(np.add.reduceat(row_energy(Y @ T), starts, axis=1) / power)
    duals = np.maximum(duals, floor)

    W = np.empty((drops, rows, T.shape[-1]), np.complex128)
    used = np.empty_like(duals)
    # The drops that are still busy, with their Y, its conjugate and their T.
    working: list[NDArray[Any]] = [np.arange(drops), Y, Y.conj(), T]
    for step in range(steps):
        busy, Y, conjugate, T = working
        before = duals[busy]
        trial = _loaded_solution(Y, conjugate.mT, T, np.repeat(before, antennas, axis=1)[..., None])
        used[busy] = taken = np.add.reduceat(row_energy(trial), starts, axis=1) / power
        least = np.maximum(floor[busy], _DUAL_SPREAD * before.max(axis=1, keepdims=True))
        duals[busy] = after = np.maximum(before * taken**_DUAL_EXPONENT, least)
        moving = np.abs(after - before).max(axis=1) > tolerance * before.sum(axis=1)
        moving |= taken.max(axis=1) > 1 + tolerance
        moving &= step < steps - 1
        W[busy[~moving]] = trial[~moving]
        if not moving.any():
            break
        if not moving.all():
            working = [_keep(array if len(busy) < drops else array.copy(), moving) for array in working]
    W /= np.repeat(np.sqrt(np.maximum(used, 1)), antennas, axis=1)[..., None]
    return W, duals


def _loaded_solution(Y: Complex, YH: Complex, T: Complex, load: Real) -> Complex:
    """(Y Yᴴ + diag load)⁻¹ Y T."""
    _, rows, rank = Y.shape
    if rank >= rows:
        return np.linalg.solve(Y @ YH + load * np.eye(rows), Y @ T)
    scaled = Y * (1 / load)  # the Woodbury identity: solve the smaller system
    A = YH @ scaled
    np.einsum("dii->di", A)[:] += 1
    solution: Complex = scaled @ np.linalg.solve(A, T)
    return solution


def _keep(array: NDArray[Any], kept: Flags) -> NDArray[Any]:
    """Those rows, in another order. The last ones fill the gaps in place, so few are copied."""
    count = np.count_nonzero(kept)
    array[:count][~kept[:count]] = array[count:][kept[count:]]
    return array[:count]
