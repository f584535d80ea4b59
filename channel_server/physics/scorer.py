"""What a design achieves on the true channel: the arithmetic behind each entry of `airlink.scores`."""

import numpy as np

from airlink.arrays import Complex, Real, herm, ratio, row_energy
from airlink.names import BS, UE
from airlink.scores import Design
from channel_server.physics import fading
from channel_server.physics.medium import Medium
from channel_server.physics.products import product

_TINY = 1e-100  # the energy of a combiner whose products may underflow


class Scorer:
    """It follows the medium's present channel and radios. The design is stacked, as `Medium` describes."""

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

    def rates(self, design: Design) -> Real:
        """Σ_s log₂(1 + SINR_s) over each UE's streams, in bps/Hz, [drop, ue].

        SINR_s = |g_ss|² / (Σ_{j≠s} |g_sj|² + distortion + σ²‖v_s‖²).
        """
        W = design.W
        v, norms = self._with_norms(design.v)
        return self._sum_rates(self.gains(W, v), self._distortion(W, v) + self._setup.ue_noise * norms)

    def hardening_terms(self, design: Design) -> Real:
        """[drop, ue, 3]: the real and the imaginary part of g_kk/σ, and Σ_j |g_kj|²/σ².

        They are for UEs with one antenna, so v only says which UEs are there.
        """
        W = design.W
        there = (design.v != 0).astype(np.complex128)
        G = self.gains(W, there)
        power = self._setup.ue_noise
        own = np.diagonal(G, axis1=1, axis2=2) / np.sqrt(power)
        return np.stack([own.real, own.imag, (row_energy(G) + self._distortion(W, there)) / power], axis=-1)

    def uplink_rates(self, design: Design) -> Real:
        """The same as `rates`, with SINR_s = |g_ss|² / (Σ_{j≠s} |g_sj|² + distortion + σ² Σ_b ‖V_b e_s‖²)."""
        assert design.V is not None
        exponents = np.frexp(np.abs(design.V).max(axis=1, keepdims=True))[1]
        V = design.V * 2.0 ** np.minimum(-exponents, 1000)  # or a tiny one's interference would round to zero
        return self._sum_rates(*self._uplink(V, design.x))

    def uplink_hardening_terms(self, design: Design) -> Real:
        """[drop, ue, stream, 3]: the two parts of g_ss/σ, and all the power after the combiner over σ²."""
        assert design.V is not None
        G, noise = self._uplink(design.V, design.x)
        power = self._setup.bs_noise
        own = np.diagonal(G, axis1=1, axis2=2) / np.sqrt(power)
        terms = np.zeros((len(G), self._setup.ues * max(self._setup.streams), 3))
        terms[:, self._streams] = np.stack([own.real, own.imag, (row_energy(G) + noise) / power], axis=-1)
        return terms.reshape(len(G), self._setup.ues, -1, 3)

    def shares(self, design: Design) -> Real:
        """Each BS's share of each UE's signal, [drop, ue, bs]: its term's magnitude in g_ss, over all BSs'.

        A UE has the mean over its streams. A design with no downlink at all is judged by its uplink.
        """
        at_bs = self._through_radios(design.W)
        at_ue = design.v
        if design.V is not None and design.x is not None and not at_bs.any():
            at_bs = design.V
            at_ue = self._through_radios(design.x, UE)
        by_antenna = self._combine(at_ue, self._medium.HH) * at_bs.mT
        terms = np.abs(np.add.reduceat(by_antenna, self._medium.starts[BS], axis=2))
        by_ue = np.add.reduceat(ratio(terms, terms.sum(axis=2, keepdims=True)), self._first_streams, axis=1)
        return ratio(by_ue, by_ue.sum(axis=2, keepdims=True))

    def _uplink(self, V: Complex, x: Complex | None) -> tuple[Complex, Real]:
        """g_sj = Σ_b (V_b e_s)ᴴ H_bk T_k x_j, where stream j is UE k's, and each s's noise and distortion."""
        assert x is not None
        sent = self._through_radios(x, UE)
        G = herm(product(self._combine(sent, self._medium.HH), V))
        noise = self._setup.bs_noise * row_energy(V.mT)
        if self._radios and self._radios.evm:
            amplitude = np.sqrt(self._radios.evm * row_energy(sent))
            noise += row_energy(product(herm(V), self._medium.H) * amplitude[:, None])
        return G, noise

    def _sum_rates(self, G: Complex, noise: Real) -> Real:
        """[drop, ue], from the gains between the streams, which it overwrites."""
        own = np.arange(len(self._streams))
        signal = np.abs(G[:, own, own]) ** 2
        G[:, own, own] = 0
        rates: Real = np.log1p(ratio(signal, row_energy(G) + noise)) / np.log(2)
        return np.add.reduceat(rates, self._first_streams, axis=1) if self._setup.ue_streams else rates

    def _through_radios(self, precoders: Complex, role: str = BS) -> Complex:
        return self._radios.gains[role] * precoders if self._radios else precoders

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
