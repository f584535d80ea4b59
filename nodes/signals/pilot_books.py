"""The sequences that serve as pilots, which every node knows: DFT columns, or random ones.

A book holds pilots as columns with ‖p‖² = τ. UE k has `counts[k]` of them, one for each stream or antenna,
and they run UE by UE. Its first does not depend on the counts.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, ratio, row_energy
from airlink.entropy import Streams


@lru_cache(maxsize=2)
def orthogonal_book(tau: int, counts: tuple[int, ...]) -> Complex:
    """[1, τ, Σ counts]"""
    book = dft_columns(tau, tones_of(counts)[None])
    book.flags.writeable = False
    return book


@lru_cache(maxsize=2)
def random_book(tau: int, counts: tuple[int, ...], key: bytes, drops: range, realisations: int) -> Complex:
    """[drop, τ, Σ counts], drawn once for each set-up. A UE's own columns are orthogonal to each other."""
    K = len(counts)
    streams = Streams(key)
    setups = range(drops[0] // realisations, drops[-1] // realisations + 1)
    draws = [streams.gaussian(setups, (K, tau), "pilots", n) for n in range(max(counts))]
    for n, p in enumerate(draws):  # Gram-Schmidt across a UE's antennas
        for q in draws[:n]:
            p -= q * (np.vecdot(q, p) / tau)[..., None]
        p *= np.sqrt(ratio(tau, row_energy(p)))[..., None]
    by_setup = np.stack([draws[n][:, k] for k in range(K) for n in range(counts[k])], axis=-1)
    book: Complex = by_setup[np.array(drops) // realisations - setups.start]
    book.flags.writeable = False
    return book


@lru_cache(maxsize=2)
def tones_of(counts: tuple[int, ...]) -> NDArray[np.intp]:
    """Which DFT column each orthogonal pilot is. The UEs' first pilots take the first columns."""
    firsts = np.cumsum((0, *counts[:-1]))
    tones = len(counts) + np.arange(sum(counts)) - np.repeat(np.arange(1, len(counts) + 1), counts)
    tones[firsts] = np.arange(len(counts))
    return tones


def reused_book(tau: int, pilot: Real) -> Complex:
    """Each UE's DFT column, from its number in `pilot` [drop, ue]: [1, τ, K] if all drops agree."""
    numbers = (pilot[:1] if (pilot == pilot[:1]).all() else pilot).astype(np.intp)
    return _reused(tau, len(numbers), numbers.tobytes())


@lru_cache(maxsize=1)  # nodes that share a process share the book
def _reused(tau: int, drops: int, numbers: bytes) -> Complex:
    book = dft_columns(tau, np.frombuffer(numbers, np.intp).reshape(drops, -1))
    book.flags.writeable = False
    return book


def dft_columns(tau: int, numbers: NDArray[np.intp]) -> Complex:
    """The DFT columns [·, τ, n] with the given numbers [·, n]. They are the orthogonal pilots.

    >>> dft_columns(2, np.array([[0, 1]])).real
    array([[[ 1.,  1.],
            [ 1., -1.]]])
    """
    roots = np.exp(-2j * np.pi / tau * np.arange(tau))
    columns: Complex = roots[np.arange(tau)[:, None] * numbers[:, None, :] % tau]
    return columns
