"""A batch's pilots as an object that spreads columns over a block's τ symbols, and despreads a block."""

from functools import cached_property

import numpy as np

from airlink.arrays import Complex, Real, herm
from airlink.retired import Retired
from airlink.settings import PublicSettings
from airlink.subcarriers import precode
from airlink.wire.messages import Statistics
from nodes.signals import delay_windows
from nodes.signals.algebra import solve_loaded, within_power
from nodes.signals.pilot_books import dft_columns, orthogonal_book, random_book, reused_book, tones_of

_FFT_FROM = 1 << 14  # entries of the pilot book: a smaller one is about as quick to multiply by


class Pilots:
    """Any pilots, as the columns of a matrix P [D or 1, τ, ΣS]."""

    def __init__(self, P: Complex) -> None:
        self.P = P
        self._separators: dict[float, Complex] = {}  # by their loading

    @cached_property
    def PH(self) -> Complex:
        return np.ascontiguousarray(herm(self.P))

    def with_matrix(self, P: Complex, stale: bool = False) -> "Pilots":
        """The pilots of a scheme that has set its own P. `stale` keeps what was built from an earlier one."""
        if not (stale or P is self.P):
            self._separators.clear()
            vars(self).pop("PH", None)
        self.P = P
        return self

    def columns(self, streams: slice) -> Complex:
        """The pilots of these streams, [D or 1, τ, ·]."""
        return self.P[:, :, streams].copy()

    def spread(self, W: Complex) -> Complex:
        """The block W Pᴴ [D, ·, τ]."""
        return W @ self.PH

    def despread(self, Y: Complex, gains: Real | float) -> Complex:
        """Y P diag(gains)/τ, [D, ·, ΣS]."""
        tau: int = self.P.shape[1]
        return (Y @ self.P) * (gains / tau)

    def match(self, Y: Complex) -> Complex:
        """Y P, times whichever positive number is quickest."""
        return Y @ self.P

    def separate(self, Y: Complex, loading: float) -> Complex:
        """Y P (PᴴP + loading·τ I)⁻¹, [D, ·, ΣS]."""
        if loading not in self._separators:
            PH = herm(self.P)
            self._separators[loading] = herm(solve_loaded(PH, loading * self.P.shape[1], PH))
        return Y @ self._separators[loading]


class FftPilots(Pilots):
    """Orthogonal DFT columns, applied by FFT. Their matrix is large, so it is built only if it is used."""

    def __init__(self, setup: PublicSettings) -> None:
        self._tau = setup.pilot_length
        self._streams = setup.streams
        self._tones = tones_of(setup.streams)
        self._replacement: Pilots | None = None

    @cached_property
    def P(self) -> Complex:  # type: ignore[override]
        return orthogonal_book(self._tau, self._streams)

    def with_matrix(self, P: Complex, stale: bool = False) -> Pilots:
        if P is vars(self).get("P"):
            return self
        self._replacement = self._replacement or Pilots(P)  # kept, so that its Pᴴ is built once
        return self._replacement.with_matrix(P, stale)

    def columns(self, streams: slice) -> Complex:
        return dft_columns(self._tau, self._tones[None, streams])

    def spread(self, W: Complex) -> Complex:
        spectrum = np.zeros((*W.shape[:-1], self._tau), np.complex128)
        spectrum[..., self._tones] = W
        return np.fft.ifft(spectrum, norm="forward", out=spectrum)

    def despread(self, Y: Complex, gains: Real | float) -> Complex:
        return self.match(Y) * gains

    def match(self, Y: Complex) -> Complex:
        return np.fft.fft(Y, norm="forward").take(self._tones, axis=-1)

    def separate(self, Y: Complex, loading: float) -> Complex:
        return self.despread(Y, 1 / (1 + loading))


class OverlappingPilots(Pilots):
    """Reused or random ones. The columns of W add up on them, so a block can exceed the limit."""

    def __init__(self, setup: PublicSettings, P: Complex) -> None:
        super().__init__(P)
        self._most_energy = setup.bs_power * setup.pilot_length

    def spread(self, W: Complex) -> Complex:
        return within_power(super().spread(W), self._most_energy)


class WidebandPilots(Pilots):
    """Cyclic shifts, for a W [D, F, M, ΣS]. It varies along them, so a block can exceed the limit."""

    def __init__(self, setup: PublicSettings) -> None:
        super().__init__(delay_windows.book(setup))
        self._setup = setup
        self._book = self.P

    def spread(self, W: Complex) -> Complex:
        return within_power(precode(W, self.PH), self._setup.bs_power * self._setup.pilot_length)

    def despread(self, Y: Complex, gains: Real | float) -> Complex:
        return self.match(Y) * gains

    def match(self, Y: Complex) -> Complex:
        if self.P is not self._book:
            raise ValueError("A wideband scheme that sets its own P must separate those pilots by itself.")
        return delay_windows.separate_by_delay(Y, self._setup)


def own_columns(setup: PublicSettings, ue: int) -> slice:
    """The columns of P that this UE's streams have."""
    first = sum(setup.streams[:ue])
    return slice(first, first + setup.streams[ue])


def pilots_for(setup: PublicSettings, key: bytes, drops: range, statistics: Statistics | None) -> Pilots:
    """The streams' pilots that the scenario asks for."""
    if setup.wideband:
        return WidebandPilots(setup)
    if setup.reuse:
        assert statistics is not None
        return OverlappingPilots(setup, reused_book(setup.pilot_length, statistics.pilot))
    if setup.random_pilots and Retired.UNSCALED_BLOCKS not in setup.retired:
        return OverlappingPilots(setup, book_for(setup, setup.streams, key, drops))
    # A CPU's solver magnifies rounding, so an FFT would move its rates. Its time goes elsewhere anyway.
    if not (setup.random_pilots or setup.has_cpu) and setup.pilot_length * sum(setup.streams) >= _FFT_FROM:
        return FftPilots(setup)
    return Pilots(book_for(setup, setup.streams, key, drops))


def book_for(setup: PublicSettings, counts: tuple[int, ...], key: bytes, drops: range) -> Complex:
    """Orthogonal or random pilots, as the scenario asks, with `counts[k]` columns for UE k."""
    if setup.random_pilots:
        return random_book(setup.pilot_length, counts, key, drops, setup.realisations)
    return orthogonal_book(setup.pilot_length, counts)
