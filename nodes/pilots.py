"""The pilots, which every node knows."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, ratio, row_energy
from airlink.entropy import Streams


@lru_cache(maxsize=2)
def pilot_book(
    tau: int, counts: tuple[int, ...], random: bool, key: bytes, drops: range, realisations: int = 1
) -> Complex:
    """Pilots as columns with ‖p‖² = τ: [1, τ, ·] if orthogonal, [drop, τ, ·] if random.

    UE k has `counts[k]` columns, one for each stream or antenna, and they run UE by UE. Its first does
    not depend on the counts, and its own are orthogonal to each other even where they are random.
    Random pilots are drawn once for each set-up, which is that many `realisations` in a row.
    """
    K = len(counts)
    if random:
        streams, setups = Streams(key), range(drops[0] // realisations, drops[-1] // realisations + 1)
        draws = [streams.gaussian(setups, (K, tau), "pilots", n) for n in range(max(counts))]
        for n, p in enumerate(draws):  # Gram-Schmidt across a UE's antennas
            for q in draws[:n]:
                p -= q * (np.vecdot(q, p) / tau)[..., None]
            p *= np.sqrt(ratio(tau, row_energy(p)))[..., None]
        book = np.stack([draws[n][:, k] for k in range(K) for n in range(counts[k])], axis=-1)
        book = book[np.array(drops) // realisations - setups.start]
    else:
        book = dft_columns(tau, tones_of(counts)[None])
    book.flags.writeable = False
    return book


@lru_cache(maxsize=2)
def tones_of(counts: tuple[int, ...]) -> NDArray[np.intp]:
    """Which DFT column each orthogonal pilot is. The UEs' first pilots take the first columns."""
    firsts = np.cumsum((0, *counts[:-1]))
    tones = len(counts) + np.arange(sum(counts)) - np.repeat(np.arange(1, len(counts) + 1), counts)
    tones[firsts] = np.arange(len(counts))
    return tones


def spread(W: Complex, tones: NDArray[np.intp], tau: int) -> Complex:
    """W Pᴴ for the DFT columns P with these numbers, by FFT."""
    spectrum = np.zeros((*W.shape[:-1], tau), np.complex128)
    spectrum[..., tones] = W
    return np.fft.ifft(spectrum, norm="forward", out=spectrum)


def despread(Y: Complex, tones: NDArray[np.intp]) -> Complex:
    """Y P/τ, likewise."""
    return np.fft.fft(Y, norm="forward").take(tones, axis=-1)


def reused_pilots(tau: int, pilot: Real) -> Complex:
    """Each UE's DFT column, from its number in `pilot` [drop, ue]: [1, τ, K] if all drops agree."""
    numbers = (pilot[:1] if (pilot == pilot[:1]).all() else pilot).astype(np.intp)
    return _reused(tau, len(numbers), numbers.tobytes())


@lru_cache(maxsize=1)  # nodes that share a process share the book
def _reused(tau: int, drops: int, numbers: bytes) -> Complex:
    book = dft_columns(tau, np.frombuffer(numbers, np.intp).reshape(drops, -1))
    book.flags.writeable = False
    return book


def dft_columns(tau: int, numbers: NDArray[np.intp]) -> Complex:
    """The DFT columns [·, τ, n] with the given numbers [·, n]."""
    roots = np.exp(-2j * np.pi / tau * np.arange(tau))
    columns: Complex = roots[np.arange(tau)[:, None] * numbers[:, None, :] % tau]
    return columns
