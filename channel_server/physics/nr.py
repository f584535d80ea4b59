"""The link abstraction of 5G NR: the bits per symbol of the best scheme that a stream's SINR supports."""

from functools import cache
from typing import NamedTuple

import numpy as np

from airlink.arrays import Real


class Mcs(NamedTuple):
    """A modulation and coding scheme."""

    order: int  # coded bits per symbol
    rate: float
    threshold_db: float  # the SINR at which a tenth of the blocks fail on AWGN


# TS 38.214, table 5.1.3.1-2, by index. benchmarks/nr_thresholds.py measures the thresholds.
MCS = (
    Mcs(2, 120 / 1024, -6.0),
    Mcs(2, 193 / 1024, -4.0),
    Mcs(2, 308 / 1024, -1.6),
    Mcs(2, 449 / 1024, 0.5),
    Mcs(2, 602 / 1024, 2.4),
    Mcs(4, 378 / 1024, 4.2),
    Mcs(4, 434 / 1024, 5.2),
    Mcs(4, 490 / 1024, 6.1),
    Mcs(4, 553 / 1024, 7.1),
    Mcs(4, 616 / 1024, 8.1),
    Mcs(4, 658 / 1024, 8.8),
    Mcs(6, 466 / 1024, 9.8),
    Mcs(6, 517 / 1024, 10.8),
    Mcs(6, 567 / 1024, 11.7),
    Mcs(6, 616 / 1024, 12.7),
    Mcs(6, 666 / 1024, 13.7),
    Mcs(6, 719 / 1024, 14.6),
    Mcs(6, 772 / 1024, 15.6),
    Mcs(6, 822 / 1024, 16.6),
    Mcs(6, 873 / 1024, 17.7),
    Mcs(8, 682.5 / 1024, 18.7),
    Mcs(8, 711 / 1024, 19.2),
    Mcs(8, 754 / 1024, 20.1),
    Mcs(8, 797 / 1024, 21.2),
    Mcs(8, 841 / 1024, 22.2),
    Mcs(8, 885 / 1024, 23.4),
    Mcs(8, 916.5 / 1024, 24.2),
    Mcs(8, 948 / 1024, 25.2),
)

# The mutual information is tabulated on this grid. Beyond it, it is within 0.0001 bit of 0 or of the order.
_LOW_DB, _HIGH_DB, _STEP_DB = -50.0, 40.0, 0.1
_GRID_DB = np.linspace(_LOW_DB, _HIGH_DB, round((_HIGH_DB - _LOW_DB) / _STEP_DB) + 1)
_ORDERS = sorted({mcs.order for mcs in MCS})


def bits_per_symbol(sinr: Real) -> Real:
    """Order times rate of the highest MCS whose threshold a stream reaches, or 0 if it reaches none.

    `sinr` is linear, [drop, F, stream], and the result is [drop, stream].
    """
    effective = _effective_sinrs(np.asarray(sinr, dtype=np.float64))
    bits = np.zeros_like(effective[_ORDERS[0]])
    for mcs in MCS:  # each on its own, as a stream may miss one threshold and reach a later one
        np.putmask(bits, effective[mcs.order] >= 10 ** (mcs.threshold_db / 10), mcs.order * mcs.rate)
    return bits


def _effective_sinrs(sinr: Real) -> dict[int, Real]:
    """For each order, the SINR of the flat channel with the same mean mutual information, [drop, stream]."""
    if sinr.shape[1] == 1:
        return dict.fromkeys(_ORDERS, sinr[:, 0])
    worst, best = sinr.min(axis=1), sinr.max(axis=1)
    # On an even grid the place needs no search, and all orders share it. Unlike clip, fmax leaves no NaN.
    place = (10 * np.log10(np.fmax(sinr, 10 ** (_LOW_DB / 10))) - _LOW_DB) / _STEP_DB
    np.minimum(place, len(_GRID_DB) - 1, out=place)
    below = place.astype(np.intp)
    place -= below
    effective = {}
    for order in _ORDERS:
        table = _information(order)
        slope = np.diff(table, append=table[-1])
        mean = (table[below] + place * slope[below]).mean(axis=1)
        rising = table < order - 1e-6  # where it saturates it has no inverse, but all thresholds lie below
        db = np.interp(mean, table[rising], _GRID_DB[rising])
        # The true value lies between these, so a flat channel is exact despite saturation and rounding.
        effective[order] = np.clip(10 ** (db / 10), worst, best)
    return effective


@cache
def _information(order: int) -> Real:
    """The mutual information of square QAM on AWGN, in bits per symbol, at each SINR of the grid.

    It is twice that of one axis, with Gauss-Hermite quadrature over the noise.
    """
    count = 2 ** (order // 2)
    levels = np.arange(1 - count, count, 2.0)
    levels /= np.sqrt(2 * np.mean(levels**2))
    noise, weights = np.polynomial.hermite.hermgauss(40)
    amplitude = 10 ** (_GRID_DB[:, None, None] / 20)
    doubt = np.zeros(len(_GRID_DB))
    for sent in levels[: count // 2]:  # the other half mirrors these
        distance = amplitude * (sent - levels)
        odds = np.exp(np.maximum(-distance * (distance + 2 * noise[:, None]), -100))  # [SINR, noise, level]
        doubt += (np.log2(odds.sum(axis=-1)) * weights).sum(axis=-1)
    information: Real = order - 2 * doubt / (np.sqrt(np.pi) * (count // 2))
    return information
