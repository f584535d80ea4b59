"""The hardening bound, from the terms that the air gives for each drop."""

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Real


def hardening_rates(terms: Real, drops: NDArray[np.int64], realisations: int) -> Real:
    """[set-up, ue] in bps/Hz, with SINR_k = |E g_kk|² / (Σ_j E|g_kj|² − |E g_kk|² + σ²).

    `terms` is [drop, ue, 3]: the real and the imaginary part of g_kk/σ, and Σ_j |g_kj|²/σ². `drops` has
    their numbers in rising order. A set-up that lacks a realisation is left out.
    """
    setups = drops // realisations
    whole = np.bincount(setups)[setups] == realisations
    real, imaginary, total = np.moveaxis(
        terms[whole].reshape(-1, realisations, *terms.shape[1:]).mean(axis=1), -1, 0
    )
    signal = real**2 + imaginary**2
    rates: Real = np.log2(1 + signal / (np.maximum(total - signal, 0) + 1))
    return rates
