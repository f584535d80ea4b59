"""A count of a file's links, kept as they are read: their gains, and which are empty."""

import math

import numpy as np

from airlink.arrays import Real
from airlink.channel_file import Survey

_BINS_PER_DB = 10
_SPAN_DB = 400  # the median is found among gains from this far below 1 to this far above


class Census:
    def __init__(self, grid: tuple[int, ...], bs: int, ues: int, band: int) -> None:
        """The grid's last axis is of subcarriers, and `band` of them make one drop."""
        self.total_gain = 0.0
        self.gaps_in_band = False  # a link is zero on some of a drop's subcarriers only
        self.turn = 0j  # Σ h(n + 1) h(n)*, from one subcarrier of a band to the next
        self._band = band
        self._weakest = math.inf
        self._strongest = 0.0
        self._links = np.zeros(grid, np.int64)  # at each place
        self._histogram = np.zeros(2 * _SPAN_DB * _BINS_PER_DB + 1, np.int64)
        drops = (*grid[:-1], grid[-1] // band)
        self._bs_linked = np.zeros((*drops, bs), bool)
        self._ue_linked = np.zeros((*drops, ues), bool)

    def add(self, tile: tuple[slice, ...], gains: Real) -> None:
        """Take the gains [*grid, bs, ue] of one box of links."""
        *drops, bs, ues = tile
        linked = gains > 0
        self._links[*drops] += linked.sum(axis=(-2, -1))
        if self._band > 1:
            self.gaps_in_band |= bool((linked.any(axis=-3) != linked.all(axis=-3)).any())
            gains = gains.mean(axis=-3, keepdims=True)
            linked = gains > 0
        self._bs_linked[*drops, bs] |= linked.any(axis=-1)
        self._ue_linked[*drops, ues] |= linked.any(axis=-2)
        if (found := gains[linked]).size:
            self.total_gain += float(found.sum())
            self._weakest = min(self._weakest, float(found.min()))
            self._strongest = max(self._strongest, float(found.max()))
            bins = np.rint((np.clip(10 * np.log10(found), -_SPAN_DB, _SPAN_DB) + _SPAN_DB) * _BINS_PER_DB)
            self._histogram += np.bincount(bins.astype(np.intp), minlength=len(self._histogram))

    def mean_gain(self, bs_count: int, ue_count: int) -> float:
        """The mean over drops and UEs of a UE's gains, summed over the BSs, with these counts drawn."""
        bs = self._bs_linked
        ues = self._ue_linked
        share = bs_count / bs.sum(axis=-1)[bs.any(axis=-1)].mean() if bs_count else 1
        return float(self.total_gain * share / (np.count_nonzero(ues) if ue_count else ues.size))

    def links_vary(self, axis: int) -> bool:
        """Whether the number of links changes along one axis of the grid of drops."""
        return bool(np.diff(self._links, axis=axis).any())

    def survey(self, bs_count: int, ue_count: int) -> Survey:
        bs, ues = (linked.reshape(-1, linked.shape[-1]) for linked in (self._bs_linked, self._ue_linked))
        filled = bs.any(axis=1)
        cumulative = self._histogram.cumsum()
        middle = int(np.searchsorted(cumulative, cumulative[-1] / 2))
        median = 10 ** ((middle / _BINS_PER_DB - _SPAN_DB) / 10)
        heard_bs = int(bs.any(axis=0).sum())
        heard_ues = int(ues.any(axis=0).sum())
        enough = (bs.sum(axis=1) >= bs_count) & (ues.sum(axis=1) >= ue_count)
        return Survey(
            bs=bs.shape[1],
            ues=ues.shape[1],
            weakest_gain=self._weakest,
            median_gain=min(max(median, self._weakest), self._strongest),
            strongest_gain=self._strongest,
            empty_links=bs.size * ues.shape[1] - int(cumulative[-1]),
            empty_drops=int((~filled).sum()),
            empty_bs=bs.shape[1] - heard_bs,
            empty_ues=ues.shape[1] - heard_ues,
            bs_gaps=int(filled.sum() * heard_bs - bs.sum()),
            ue_gaps=int(filled.sum() * heard_ues - ues.sum()),
            filled_drops=filled.size if filled.all() else int(filled.argmin()),
            usable_drops=enough.size if enough.all() else int(enough.argmin()),
            mean_delay=-float(np.angle(self.turn)) / (2 * math.pi),
        )
