"""What makes a link differ from one subcarrier to the next: its propagation delay, and its delay spread."""

import numpy as np

from airlink.arrays import Complex, Real
from airlink.entropy import Streams
from airlink.settings import Propagation, PublicSettings

TAPS = 8  # of equal mean power, in a link with a delay spread


def taps_of(model: Propagation) -> int:
    return TAPS if model.delay_spread_s else 1


def phases(setup: PublicSettings, delays_s: Real) -> Complex:
    """exp(−2πj f d) for each delay d [drop, …] and each subcarrier's frequency f, as [drop, F, …]."""
    F = setup.subcarriers
    frequencies_hz = (np.arange(F) - (F - 1) / 2) * setup.spacing_hz
    angles = -2 * np.pi * frequencies_hz.reshape(F, *(1,) * (delays_s.ndim - 1)) * delays_s[:, None]
    turned: Complex = np.exp(1j * angles)
    return turned


class Delays:
    """Those of one batch. `propagation_s` is [drop, bs, ue], and each tap comes an exponential time later."""

    def __init__(
        self, setup: PublicSettings, model: Propagation, propagation_s: Real, streams: Streams, drops: range
    ) -> None:
        self._of_links = None  # a lone subcarrier has the frequency 0, where no delay turns it
        if setup.subcarriers > 1:
            self._of_links = phases(setup, propagation_s)[..., None, None]
        self._of_taps = None
        if model.delay_spread_s:
            shape = (setup.bs, setup.ues, TAPS)
            excess = np.array([streams.stream(d, "tap-delays").standard_exponential(shape) for d in drops])
            by_link = np.moveaxis(phases(setup, model.delay_spread_s * excess), 1, 3)
            self._of_taps = np.multiply(by_link, TAPS**-0.5, order="C")

    def scattered(self, taps: Complex) -> Complex:
        """Σ_l G_l exp(−2πj f d_l)/√L, from G [drop, bs, ue, L, M, N], as [drop, F or 1, bs, ue, M, N]."""
        if self._of_taps is not None:
            D, B, K, L, M, N = taps.shape
            taps = (self._of_taps @ taps.reshape(D, B, K, L, M * N)).reshape(D, B, K, -1, M, N)
        return np.moveaxis(taps, 3, 1)

    def propagated(self, H: Complex) -> Complex:
        """H [drop, F or 1, bs, ue, M, N] after each link's propagation delay, on all F subcarriers."""
        return H if self._of_links is None else H * self._of_links
