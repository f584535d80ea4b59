"""The pilots of a wideband scheme, and the filters over frequency that go with them.

A block has T OFDM symbols. T streams share each of S = ⌈ΣS/T⌉ cyclic shifts, and differ in a DFT code over
the symbols. A shift is a delay, so each stream owns a *window* of delays, 1/(S · spacing) wide. Delays are
given in windows here, counted from the time at which a UE hears its nearest BS.

Each filter is the LMMSE estimate for a power that is spread evenly over a range of delays. Its rank is about
the number of taps that the range resolves. A wide band is filtered in segments, so the cost grows as F does.
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from airlink.arrays import Complex, Real, herm
from airlink.settings import PublicSettings
from nodes.signals.pilot_books import dft_columns

_SEGMENT_TAPS = 48  # that a window has in one segment
_OVERLAP = 0.25  # of neighbouring segments, at least. A filter is at its worst at the ends.
_NEGLIGIBLE = 1e-4  # a mode with this share of the loading would be filtered out anyway


def book(setup: PublicSettings) -> Complex:
    """P [1, τ, ΣS]. Stream j has exp(−2πj (t (j mod T)/T + n ⌊j/T⌋/S)) in symbol t on subcarrier n."""
    return _book(*_sizes(setup))


def separate_by_delay(
    Y: Complex, setup: PublicSettings, delays: tuple[float, float] = (-0.1, 0.7), loading: float = 0.01
) -> Complex:
    """Each stream's channel on each subcarrier, [D, F, M, ΣS], from a block Y [D, M, τ] of a wideband scheme.

    It keeps what lies within `delays` in that stream's window. `loading` is the noise that it assumes on a
    subcarrier, over a stream's power.

    Two UEs send their pilots on 64 subcarriers. The second has twice the gain, and is 0.25 windows late:

    >>> from types import SimpleNamespace
    >>> setup = SimpleNamespace(subcarriers=64, pilot_length=64, streams=(1, 1), mirrored=False)
    >>> n = np.arange(64)
    >>> Y = 1 + 2 * np.exp(-2j * np.pi * n * 0.25 / 2) * np.exp(2j * np.pi * n / 2)
    >>> abs(separate_by_delay(Y[None, None], setup)[0, 32, 0]).round(1)
    array([1., 2.])
    """
    F, T, streams = _sizes(setup)
    D, M, _ = Y.shape
    codes = min(T, streams)
    by_code = np.fft.fft(Y.reshape(D, M, T, F), axis=2, norm="forward")[:, :, :codes]
    shifts = _shifts(F, math.ceil(streams / T))
    each = by_code.transpose(0, 3, 1, 2)[:, :, :, None] * shifts[:, None, :, None]
    each = each.reshape(D, F, M, -1)[..., :streams]
    return _filtered(each, setup, delays, loading, rivals=True)


def smooth_over_frequency(
    W: Complex, setup: PublicSettings, delays: tuple[float, float] = (-0.3, 0.6), loading: float = 1e-3
) -> Complex:
    """W [D, F, …] without what lies outside `delays`, which are in windows.

    What lies inside is kept, but for a share of about `loading`. A delay of 0.25 windows stays, and one of
    1 goes:

    >>> from types import SimpleNamespace
    >>> setup = SimpleNamespace(subcarriers=64, pilot_length=64, streams=(1,) * 4, mirrored=False)
    >>> W = np.exp(-2j * np.pi * np.arange(64)[:, None] * np.array([0.25, 1]) / 4)
    >>> abs(smooth_over_frequency(W[None], setup)[0, 32]).round(1)
    array([1., 0.])
    """
    return _filtered(W, setup, delays, loading, rivals=False)


def _sizes(setup: PublicSettings) -> tuple[int, int, int]:
    """F, T and ΣS."""
    return setup.subcarriers, setup.pilot_length // setup.subcarriers, sum(setup.streams)


@lru_cache(maxsize=2)
def _book(F: int, T: int, streams: int) -> Complex:
    shift, code = np.divmod(np.arange(streams), T)
    codes = dft_columns(T, code[None])[0]
    P = (codes[:, None] * _shifts(F, math.ceil(streams / T))[:, shift]).reshape(1, T * F, streams)
    P.flags.writeable = False
    return P


@lru_cache(maxsize=2)
def _shifts(F: int, S: int) -> Complex:
    """[F, S]"""
    return dft_columns(S, np.arange(S)[None])[0][np.arange(F) % S]


def _filtered(
    X: Complex, setup: PublicSettings, delays: tuple[float, float], loading: float, rivals: bool
) -> Complex:
    """Along axis 1. With `rivals`, the other windows hold as much power as the wanted one."""
    F, T, streams = _sizes(setup)
    first, last = sorted(-delay if setup.mirrored else delay for delay in delays)
    if X.ndim < 2 or X.shape[1] != F:
        raise ValueError(f"The array has the shape {X.shape}, and should begin with [drop, {F} subcarriers].")
    if not (loading > 0 and math.isfinite(last - first + loading)):
        raise ValueError("The delays must be finite numbers, and the loading must be above 0.")
    S = math.ceil(streams / T)
    length = min(F, _SEGMENT_TAPS * S)
    synthesis, analysis = _factors(length, S, first, last, loading, rivals)
    columns = X.reshape(len(X), F, -1)
    out = np.empty(columns.shape, np.complex128)
    for start, begin, end in _segments(F, length):
        modes = analysis @ columns[:, start : start + length]
        np.matmul(synthesis[begin - start : end - start], modes, out=out[:, begin:end])
    return out.reshape(X.shape)


@lru_cache(maxsize=2)
def _segments(F: int, length: int) -> list[tuple[int, int, int]]:
    """Where each segment starts, and the first and the end of the subcarriers that are nearest its middle."""
    count = 1 + math.ceil((F - length) / (length * (1 - _OVERLAP)))
    starts = [n * (F - length) // max(count - 1, 1) for n in range(count)]
    borders = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), F]
    return [(start, *own) for start, own in zip(starts, pairwise(borders), strict=True)]


@lru_cache(maxsize=16)
def _factors(
    length: int, S: int, first: float, last: float, loading: float, rivals: bool
) -> tuple[Complex, Complex]:
    """U [length, r] and Uᴴ Ψ⁻¹, whose product is the filter.

    U Uᴴ is the covariance of the wanted signal, and Ψ that of all that comes in. Summed over S evenly spaced
    shifts, the covariances cancel unless two subcarriers are a multiple of S apart. So Ψ falls into S blocks.
    """
    U = _modes(length, first / S, last / S, _NEGLIGIBLE * loading)
    combs = S if rivals else 1
    analysis = np.empty_like(herm(U), order="C")
    for comb in range(min(combs, length)):
        own = U[comb::combs]
        gram = combs * herm(own) @ own + loading * np.eye(U.shape[1])
        analysis[:, comb::combs] = np.linalg.solve(gram, herm(own))
    return U, analysis


def _modes(length: int, first: float, last: float, least: float) -> Complex:
    """U, where (U Uᴴ)[m, n] is the mean of exp(−2πj (m − n) d) over d from `first` to `last`.

    It leaves out the modes whose power is below `least`. The mean is taken by Gauss-Legendre quadrature.
    """
    width = min(last - first, 1.0)  # a whole symbol holds every delay
    points, weights = np.polynomial.legendre.leggauss(math.ceil(np.pi / 2 * width * length) + 16)
    delays: Real = (first + last + width * points) / 2
    waves = np.exp(-2j * np.pi * np.arange(length)[:, None] * delays) * np.sqrt(weights / 2)
    vectors, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    modes: Complex = np.ascontiguousarray((vectors * sizes)[:, sizes**2 > min(least, sizes[0] ** 2 / 2)])
    return modes
