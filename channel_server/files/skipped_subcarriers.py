"""The band that is left when some of a file's subcarriers are skipped.

The air needs an even grid. So skipped subcarriers at an edge are cut off, and those inside are rebuilt from
their neighbours. That is an LMMSE estimate for paths that lie around the link's mean delay. Each link takes
the spread of delays and the noise that best explain those neighbours.
"""

from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, row_energy

_NEIGHBOURS = 8  # on each side
_SPREADS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6)  # the width of a range of delays, in OFDM symbols
_NOISES = (1e-8, 1e-5, 1e-3, 1e-2, 0.1, 1.0)  # over the response's power


def in_rising_order(held: int, order: str) -> NDArray[np.intp]:
    """The places of a file's subcarriers, from the lowest frequency to the highest."""
    places = np.arange(held)
    return np.fft.fftshift(places) if order == "fft" else places


def without_edges(places: NDArray[np.intp], skipped: Flags) -> NDArray[np.intp]:
    """`skipped` has a flag for each place in the file, and not all are set."""
    kept = np.flatnonzero(~skipped[places])
    return places[kept[0] : kept[-1] + 1]


def runs(flags: Flags) -> list[range]:
    """Each stretch of flags that are set."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [range(start, stop) for start, stop in changes.reshape(-1, 2).tolist()]


def widest_gap(band: int) -> int:
    """The most subcarriers in a row that are rebuilt."""
    return max(3, band // 16)


def rebuilt(known: Complex, gaps: Flags) -> Complex:
    """H[drop, time, F, bs, ue, bs_ant, ue_ant], from the same without the subcarriers in `gaps`."""
    H = np.empty((*known.shape[:2], len(gaps), *known.shape[3:]), np.complex128)
    H[:, :, ~gaps] = known
    kept = np.flatnonzero(~gaps)
    for gap in runs(gaps):
        at = int(np.searchsorted(kept, gap.start))
        near = kept[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
        links = np.moveaxis(H[:, :, near], 2, -1)
        found = _estimate(links.reshape(*links.shape[:4], -1, len(near)), near - gap.start, len(gap))
        H[:, :, gap] = np.moveaxis(found.reshape(*links.shape[:-1], len(gap)), -1, 2)
    return H


def _estimate(near: Complex, offsets: NDArray[np.intp], width: int) -> Complex:
    """The subcarriers 0 to `width` − 1 of each link, from those at `offsets`: […, pair of antennas, ·]."""
    steps = np.diff(offsets)
    turns = (near[..., 1:] * near[..., :-1].conj())[..., steps == steps.min()]
    turn = np.angle(turns.sum(axis=(-2, -1), keepdims=True)) / steps.min()
    near = near * np.exp(-1j * turn * offsets)
    best = np.zeros((*near.shape[:-1], width), np.complex128)
    least = np.full(near.shape[:-2], np.inf)
    for whitening, weights in _models(tuple(offsets.tolist()), width):
        misfit = row_energy(near @ whitening).sum(axis=-1)
        better = misfit < least
        least[better] = misfit[better]
        best[better] = near[better] @ weights
    found: Complex = best * np.exp(1j * turn * np.arange(width))
    return found


@lru_cache(maxsize=64)
def _models(offsets: tuple[int, ...], width: int) -> list[tuple[Real, Real]]:
    """Each whitening has the determinant 1, so the likeliest model is the one that leaves the least power."""
    at = np.array(offsets)[:, None]
    models = []
    for spread, noise in product(_SPREADS, _NOISES):
        covariance = np.sinc(spread * (at - at.T)) + noise * np.eye(len(at))
        powers, modes = np.linalg.eigh(covariance)
        whitening = modes * np.sqrt(np.exp(np.log(powers).mean()) / powers)
        models.append((whitening, np.linalg.solve(covariance, np.sinc(spread * (at - np.arange(width))))))
    return models
