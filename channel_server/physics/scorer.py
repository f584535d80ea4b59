"""What W and v achieve on the true channel: the arithmetic behind each entry of `airlink.scores`."""

import numpy as np

from airlink.arrays import Complex, Real, herm, ratio, row_energy
from airlink.names import BS, UE
from channel_server.physics import fading
from channel_server.physics.medium import Medium
from channel_server.physics.products import product

_TINY = 1e-100  # the energy of a combiner whose products may underflow


class Scorer:
    """It follows the medium's present channel and radios. W and v are stacked, as `Medium` describes."""

    def __init__(self, medium: Medium) -> None:
        self._medium = medium
        self._setup = setup = medium.setup
        self._radios = medium.radios
        self._ue_starts = medium.starts[UE]
        self._streams = np.flatnonzero(fading.existing(setup.streams))
        self._alike = len(set(setup.ue_antennas)) == 1
        self._first_streams = np.cumsum((0, *setup.streams[:-1]))

    def gains(self, W: Complex, v: Complex) -> Complex:
        """g_sj = Σ_b v_sᴴ H_bkᴴ T_b w_bj, [drop, stream, stream]. Stream s is UE k's, and T_b the radio."""
        return product(self._combine(v, self._medium.HH), self._through_radios(W))

    def rates(self, W: Complex, v: Complex) -> Real:
        """Σ_s log₂(1 + SINR_s) over each UE's streams, in bps/Hz, [drop, ue].

        SINR_s = |g_ss|² / (Σ_{j≠s} |g_sj|² + distortion + σ²‖v_s‖²).
        """
        v, norms = self._with_norms(v)
        G = self.gains(W, v)
        own = np.arange(len(self._streams))
        signal = np.abs(G[:, own, own]) ** 2
        G[:, own, own] = 0
        rest = row_energy(G) + self._distortion(W, v) + self._setup.ue_noise * norms
        rates: Real = np.log1p(ratio(signal, rest)) / np.log(2)
        return np.add.reduceat(rates, self._first_streams, axis=1) if self._setup.ue_streams else rates

    def hardening_terms(self, W: Complex, v: Complex) -> Real:
        """[drop, ue, 3]: the real and the imaginary part of g_kk/σ, and Σ_j |g_kj|²/σ².

        They are for UEs with one antenna, so v only says which UEs are there.
        """
        there = (v != 0).astype(np.complex128)
        G = self.gains(W, there)
        power = self._setup.ue_noise
        own = np.diagonal(G, axis1=1, axis2=2) / np.sqrt(power)
        return np.stack([own.real, own.imag, (row_energy(G) + self._distortion(W, there)) / power], axis=-1)

    def _through_radios(self, W: Complex) -> Complex:
        return self._radios.gains[BS] * W if self._radios else W

    def _combine(self, v: Complex, A: Complex) -> Complex:
        """v_sᴴ A_k for each stream s of each UE k, [drop, stream, ·], from stacked A [drop, ΣN, ·]."""
        if self._alike:  # one small product for each UE is quicker than the sums below
            by_ue = (len(A), self._setup.ues, self._setup.ue_antennas[0], -1)
            combined = (herm(v.reshape(by_ue)) @ A.reshape(by_ue)).reshape(len(A), -1, A.shape[2])
            return combined[:, self._streams] if self._setup.ue_streams else combined
        parts = [np.add.reduceat(v[..., s, None].conj() * A, self._ue_starts, 1) for s in range(v.shape[2])]
        if len(parts) == 1:
            return parts[0]
        return np.stack(parts, axis=2).reshape(len(A), -1, A.shape[2])[:, self._streams]

    def _with_norms(self, v: Complex) -> tuple[Complex, Real]:
        """v and each stream's ‖v_s‖². A tiny v_s is scaled up, or its interference would round to zero."""
        norms = np.add.reduceat(v.real**2 + v.imag**2, self._ue_starts, axis=1)
        if norms.min() < _TINY:
            exponents = np.frexp(np.maximum.reduceat(np.abs(v), self._ue_starts, axis=1))[1]
            v = v * np.repeat(2.0 ** np.minimum(-exponents, 1000), self._setup.ue_antennas, axis=1)
            norms = np.add.reduceat(v.real**2 + v.imag**2, self._ue_starts, axis=1)
        return v, norms.reshape(len(v), -1)[:, self._streams]

    def _distortion(self, W: Complex, v: Complex) -> Real | float:
        """The power of the BSs' distortion after each combiner, [drop, stream]."""
        if not (self._radios and self._radios.evm):
            return 0.0
        amplitude = np.sqrt(self._radios.evm * row_energy(self._through_radios(W)))
        return row_energy(self._combine(v, self._medium.HH) * amplitude[:, None])
