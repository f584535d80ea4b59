"""The pilots of a wideband scheme, and the filters over frequency that go with them.

A block has T OFDM symbols. T streams share each of S = ceil(ΣS/T) cyclic shifts, and differ in a DFT code
over the symbols. A shift is a delay, so each stream owns a *window* of delays, 1/(S · spacing) wide. Delays
are given in windows here, counted from the time at which a UE hears its nearest BS.

Each filter is the LMMSE estimate for a power that is spread evenly over a range of delays. Its rank is about
the number of taps that the range resolves. A wide band is filtered in segments, so the cost grows as F does.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from airlink.arrays import Complex, Real, herm
from airlink.settings import PublicSettings
from airlink.subcarriers import split
from nodes.signals.pilot_books import dft_columns

_SEGMENT_TAPS = 48  # that a window has in one segment
_OVERLAP = 0.25  # of neighbouring segments, at least. A filter is at its worst at the ends.
_NEGLIGIBLE = 1e-3  # a mode with this share of the loading would be filtered out anyway

_Factors = tuple[Complex, list[Complex]]


def book(setup: PublicSettings) -> Complex:
    """P [1, τ, ΣS]. Stream j has exp(−2πj (t (j mod T)/T + n (j // T)/S)) in symbol t on subcarrier n."""
    return _book(*_sizes(setup))


def shifts(setup: PublicSettings) -> int:
    """S. So a window is 1/S of an OFDM symbol wide."""
    _, T, streams = _sizes(setup)
    return math.ceil(streams / T)


def separate_by_delay(
    Y: Complex, setup: PublicSettings, delays: tuple[float, float] = (-0.1, 0.7), loading: float = 0.01
) -> Complex:
    """Each stream's channel on each subcarrier, [D, F, M, ΣS], from a block Y [D, M, τ] of a wideband scheme.

    It keeps what lies within `delays` in that stream's window. `loading` is the noise that it assumes on a
    subcarrier, over a stream's power.

    Two UEs send their pilots on 64 subcarriers. The second has twice the gain, and is 0.25 windows late:

    >>> from types import SimpleNamespace
    >>> setup = SimpleNamespace(subcarriers=64, pilot_length=64, streams=(1, 1), mirrored=False)
    >>> setup.wideband = True
    >>> n = np.arange(64)
    >>> Y = 1 + 2 * np.exp(-2j * np.pi * n * 0.25 / 2) * np.exp(2j * np.pi * n / 2)
    >>> abs(separate_by_delay(Y[None, None], setup)[0, 32, 0]).round(1)
    array([1., 2.])
    """
    F, T, streams = _sizes(setup)
    if not setup.wideband:
        raise ValueError("separate_by_delay is for the pilots of a scheme with Scheme(wideband=True).")
    if Y.ndim != 3 or Y.shape[2] != T * F:
        raise ValueError(
            f"The block has the shape {Y.shape}, and should be [drop, antenna, {T * F} symbols]."
        )
    D, M, _ = Y.shape
    S = shifts(setup)
    synthesis, analysis = _filter(setup, delays, loading, combs=S)
    columns = split(Y, F).reshape(D, F, M * T)
    pilots = book(setup).reshape(T, F, streams)

    def modes(segment: slice) -> Complex:
        """A pilot is constant on a comb of every S-th subcarrier, so the streams share most of the work."""
        by_comb = np.stack([A @ columns[:, segment][:, n::S] for n, A in enumerate(analysis)], axis=-1)
        on_combs = pilots[:, segment][:, :S].reshape(-1, streams) / T
        return (by_comb.reshape(D, -1, len(on_combs)) @ on_combs).reshape(D, -1, M * streams)

    return _by_segment(synthesis, modes, (D, F, M, streams))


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
    F = setup.subcarriers
    if W.ndim < 2 or W.shape[1] != F:
        raise ValueError(f"The array has the shape {W.shape}, and should begin with [drop, {F} subcarriers].")
    synthesis, (analysis,) = _filter(setup, delays, loading, combs=1)
    columns = W.reshape(len(W), F, -1)
    return _by_segment(synthesis, lambda segment: analysis @ columns[:, segment], W.shape)


def _sizes(setup: PublicSettings) -> tuple[int, int, int]:
    """F, T and ΣS."""
    return setup.subcarriers, setup.pilot_length // setup.subcarriers, sum(setup.streams)


@lru_cache(maxsize=2)
def _book(F: int, T: int, streams: int) -> Complex:
    shift, code = np.divmod(np.arange(streams), T)
    S = math.ceil(streams / T)
    P: Complex = dft_columns(T, code[None])[0][:, None] * dft_columns(S, shift[None])[0][np.arange(F) % S]
    P.flags.writeable = False
    return P.reshape(1, T * F, streams)


def _filter(setup: PublicSettings, delays: tuple[float, float], loading: float, combs: int) -> _Factors:
    first, last = sorted(float(-delay if setup.mirrored else delay) for delay in delays)
    if not (loading > 0 and math.isfinite(last - first + loading)):
        raise ValueError("The delays must be finite numbers, and the loading must be above 0.")
    S = shifts(setup)
    return _factors(min(setup.subcarriers, _SEGMENT_TAPS * S), first / S, last / S, float(loading), combs)


def _by_segment(synthesis: Complex, modes: Callable[[slice], Complex], shape: tuple[int, ...]) -> Complex:
    """An array [D, F, …], from the `modes` [D, r, ·] of each segment of the band."""
    length = len(synthesis)
    out = np.empty((*shape[:2], math.prod(shape[2:])), np.complex128)
    for start, begin, end in _segments(shape[1], length):
        found = modes(slice(start, start + length))
        np.matmul(synthesis[begin - start : end - start], found, out=out[:, begin:end])
    return out.reshape(shape)


@lru_cache(maxsize=2)
def _segments(F: int, length: int) -> list[tuple[int, int, int]]:
    """Where each segment starts, and the first and the end of the subcarriers that are nearest its middle."""
    count = 1 + math.ceil((F - length) / (length * (1 - _OVERLAP)))
    starts = [n * (F - length) // max(count - 1, 1) for n in range(count)]
    borders = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), F]
    return [(start, *own) for start, own in zip(starts, pairwise(borders), strict=True)]


@lru_cache(maxsize=16)
def _factors(length: int, first: float, last: float, loading: float, combs: int) -> _Factors:
    """U [length, r] and each comb's columns of Uᴴ Ψ⁻¹, whose product is the filter. Delays are in symbols.

    U Uᴴ is the covariance of the wanted signal, and Ψ that of all that comes in. Summed over S evenly spaced
    shifts of equal power, the covariances cancel unless two subcarriers lie on the same one of S combs.
    """
    U = _modes(length, first, last, _NEGLIGIBLE * loading)
    loaded = loading * np.eye(U.shape[1])
    rows = (U[comb::combs] for comb in range(min(combs, length)))
    return U, [np.linalg.solve(combs * herm(own) @ own + loaded, herm(own)) for own in rows]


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
