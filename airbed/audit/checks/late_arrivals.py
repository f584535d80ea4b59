"""For the inbox check: what a receiver makes of the paths that miss the cyclic prefix.

The air sums such paths before it integrates. Here each is integrated by itself, over each symbol that it
brings into the receiver's window. Times are in symbols, without the prefix.
"""

import numpy as np

from airlink.arrays import Complex, Real
from airlink.names import BS, index_of, role_of
from airlink.settings import AirSettings, PublicSettings
from channel_server.physics.fading import Paths
from channel_server.physics.medium import antenna_rows
from channel_server.physics.prefix import FURTHEST, early_opening


class LateArrivals:
    def __init__(
        self, setup: PublicSettings, air_settings: AirSettings, clock_errors_ns: Real | None
    ) -> None:
        self._setup = setup
        self._prefix = air_settings.prefix
        self._opens = -early_opening(setup, air_settings)
        self._clocks_s = 0.0 if clock_errors_ns is None else 1e-9 * clock_errors_ns[..., None, None]
        self._frequencies = np.arange(setup.subcarriers) - (setup.subcarriers - 1) / 2

    def correct(self, Y: Complex, paths: Paths, sender: str, X: Complex, endless: bool) -> None:
        """Y holds what an ideal prefix gives for this sender's X. Both are [drop, F, antenna, T]."""
        setup = self._setup
        own = index_of(sender)
        downlink = role_of(sender) == BS
        delays_s = paths.delays_s + self._clocks_s if downlink else paths.delays_s - self._clocks_s
        delays = setup.spacing_hz * (delays_s[:, own] if downlink else delays_s[:, :, own])
        missing = (delays < self._opens) | (delays > self._opens + self._prefix)
        rows = antenna_rows(setup.ue_antennas if downlink else setup.bs_antennas)
        for drop in map(int, np.flatnonzero(missing.any(axis=(1, 2)))):
            gains = paths.gains(drop)[own].mT if downlink else paths.gains(drop)[:, own]
            sent = np.moveaxis(X[drop].conj() if downlink else X[drop], 0, 2)  # as the radios send it
            for receiver, path in np.argwhere(missing[drop]):
                at = rows[receiver]
                arriving = np.tensordot(gains[receiver, path, : at.stop - at.start, : len(sent)], sent, 1)
                error = self._error(arriving, delays[drop, receiver, path], endless)
                Y[drop, :, at] += np.moveaxis(error.conj() if downlink else error, 2, 0)

    def _error(self, symbols: Complex, delay: float, endless: bool) -> Complex:
        """What the window makes of these symbols [antenna, T, F], less what an ideal prefix would give."""
        period = 1 + self._prefix
        T = symbols.shape[1]
        error: Complex = -symbols * self._waves(-delay)
        for lag in range(-FURTHEST, FURTHEST + 1):
            begins = -np.inf if lag == FURTHEST else delay - lag * period - self._prefix
            ends = np.inf if lag == -FURTHEST else delay - lag * period + 1
            begins, ends = max(begins, self._opens), min(ends, self._opens + 1)
            if begins < ends:
                earlier = np.roll(symbols, lag, axis=1) * self._waves(lag * period - delay)
                if not endless:
                    earlier[:, [t for t in range(T) if not 0 <= t - lag < T]] = 0
                error += self._correlated(earlier, begins, ends)
        return error

    def _correlated(self, symbols: Complex, begins: float, ends: float) -> Complex:
        """The integral of Σ_m symbols_m exp(2πj (m − n) t) over that time, for each n: a convolution."""
        F = symbols.shape[2]
        steps = -np.fft.fftfreq(2 * F, 1 / (2 * F))
        length = ends - begins
        integrals = length * np.sinc(steps * length) * np.exp(1j * np.pi * steps * (begins + ends))
        return np.fft.ifft(np.fft.fft(symbols, 2 * F) * np.fft.fft(integrals))[..., :F]

    def _waves(self, time: float) -> Complex:
        waves: Complex = np.exp(2j * np.pi * self._frequencies * time)
        return waves
