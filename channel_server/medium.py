"""The physics of one batch: superposition, noise, and the SINR on the true channel."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, repeat

import numpy as np

from airlink.arrays import Complex, Real, herm, ratio, row_energy
from airlink.control import Channel
from airlink.entropy import Streams
from airlink.messages import DATA, DOWNLINK, Slot
from airlink.names import BS, UE
from airlink.settings import AirSettings, PublicSettings
from channel_server import fading
from channel_server.large_scale import LargeScale
from channel_server.products import product
from channel_server.radios import Radios

_TINY = 1e-100  # the energy of a combiner whose products may underflow


def antenna_rows(antennas: tuple[int, ...]) -> list[slice]:
    """Each node's rows in a matrix that stacks all nodes of its role."""
    return [slice(a, b) for a, b in pairwise(accumulate(antennas, initial=0))]


def noise(
    setup: PublicSettings, streams: Streams, drops: range, slot: Slot, kind: str, symbols: int
) -> Complex | None:
    """The noise at all receivers of a phase, [drop, antennas, symbols]; None in noiseless training."""
    if setup.perfect_csi and slot.phase != DATA:
        return None
    downlink = kind == DOWNLINK
    antennas, power = (setup.ue_antennas, setup.ue_noise) if downlink else (setup.bs_antennas, setup.bs_noise)
    shape = (sum(antennas), symbols)
    return streams.gaussian(drops, shape, "noise", slot.iteration, slot.phase, power=power)


class Medium:
    """`recorded` has each drop's channel in place of the channel file, which is then not opened.

    Stacked, W is [drop, ΣM, ΣS]. v is [drop, ΣN, max S], with zeros where a UE has fewer streams.
    """

    def __init__(
        self, setup: PublicSettings, world: AirSettings, drops: range, recorded: list[Channel] | None = None
    ) -> None:
        self._setup, self.drops = setup, drops
        self.rows = {BS: antenna_rows(setup.bs_antennas), UE: antenna_rows(setup.ue_antennas)}
        self._starts = {role: np.array([r.start for r in rows]) for role, rows in self.rows.items()}
        self._streams = np.flatnonzero(fading.existing(setup.streams))
        self._alike = len(set(setup.ue_antennas)) == 1
        self._first_streams = np.cumsum((0, *setup.streams[:-1]))
        self.large_scale = LargeScale(setup, world, drops) if world.model else None
        self.radios = Radios(setup, world.radio, world.key, drops) if world.radio else None
        self.picked: dict[str, Real] = {}
        H: Complex | None = None
        if recorded:
            H = np.stack([one.H for one in recorded])
            self.picked = {
                name: np.stack([one.picked[name] for one in recorded]) for name in recorded[0].picked
            }
        elif world.file:
            H, self.picked = fading.from_file(setup, world, drops)
        self._channels: Iterator[Complex] = (
            fading.channels(setup, world, drops, self.large_scale) if H is None else repeat(H)
        )
        self._iteration = 0
        self.H = next(self._channels)
        self._HH = np.ascontiguousarray(herm(self.H))

    def move_to(self, iteration: int) -> None:
        while self._iteration < iteration:
            self._iteration += 1
            if (H := next(self._channels)) is not self.H:
                self.H, self._HH = H, np.ascontiguousarray(herm(H))
            if self.radios:
                self.radios.drift(self._iteration)

    def stack(self, role: str, columns: int, arrays: Sequence[Complex | None]) -> Complex:
        """The nodes' arrays one above the other, with zeros for None and for missing columns."""
        whole = [array for array in arrays if array is not None and array.shape[2] == columns]
        if len(whole) == len(arrays):
            return np.concatenate(whole, axis=1)
        stacked = np.zeros((len(self.drops), self.rows[role][-1].stop, columns), np.complex128)
        for array, rows in zip(arrays, self.rows[role], strict=True):
            if array is not None:
                stacked[:, rows, : array.shape[2]] = array
        return stacked

    def energies(self, role: str, stacked: Complex) -> Real:
        """Each node's squared norm, [drop, node]."""
        return np.add.reduceat(row_energy(stacked), self._starts[role], axis=1)

    def scale(self, role: str, stacked: Complex, share: Real) -> None:
        """Leave each node this share [drop, node] of its power, in place."""
        antennas = self._setup.bs_antennas if role == BS else self._setup.ue_antennas
        stacked *= np.repeat(np.sqrt(share), antennas, axis=1)[..., None]

    def emit(self, role: str, slot: Slot, X: Complex) -> Complex:
        """The stacked blocks as they leave the antennas."""
        return self.radios.emit(role, slot, X) if self.radios else X

    def carry(self, kind: str, X: Complex, Z: Complex | None) -> Complex:
        """Y = H X + Z on the uplink, and Y = Hᴴ X + Z on the downlink."""
        Y = product(self._HH if kind == DOWNLINK else self.H, X)
        if Z is not None:
            Y += Z
        return Y

    def gains(self, W: Complex, v: Complex) -> Complex:
        """g_sj = Σ_b v_sᴴ H_bkᴴ T_b w_bj, [drop, stream, stream]. Stream s is UE k's, and T_b the radio."""
        return product(self._combine(v, self._HH), self._through_radios(W))

    def rates(self, W: Complex, v: Complex) -> Real:
        """Σ_s log₂(1 + SINR_s) over each UE's streams, in bps/Hz, [drop, ue].

        SINR_s = |g_ss|² / (Σ_{j≠s} |g_sj|² + distortion + σ²‖v_s‖²).
        """
        v, norms = self._with_norms(v)
        G, own = self.gains(W, v), np.arange(len(self._streams))
        signal = np.abs(G[:, own, own]) ** 2
        G[:, own, own] = 0
        rest = row_energy(G) + self._distortion(W, v) + self._setup.ue_noise * norms
        rates: Real = np.log1p(ratio(signal, rest)) / np.log(2)
        return np.add.reduceat(rates, self._first_streams, axis=1) if self._setup.ue_streams else rates

    def hardening_terms(self, W: Complex, v: Complex) -> Real:
        """What `airlink.hardening` needs, for UEs with one antenna. v only says which UEs are there."""
        there = (v != 0).astype(np.complex128)
        G, power = self.gains(W, there), self._setup.ue_noise
        own = np.diagonal(G, axis1=1, axis2=2) / np.sqrt(power)
        return np.stack([own.real, own.imag, (row_energy(G) + self._distortion(W, there)) / power], axis=-1)

    def _through_radios(self, W: Complex) -> Complex:
        return self.radios.gains[BS] * W if self.radios else W

    def _combine(self, v: Complex, A: Complex) -> Complex:
        """v_sᴴ A_k for each stream s of each UE k, [drop, stream, ·], from stacked A [drop, ΣN, ·]."""
        if self._alike:  # one small product for each UE is quicker than the sums below
            by_ue = (len(A), self._setup.ues, self._setup.ue_antennas[0], -1)
            combined = (herm(v.reshape(by_ue)) @ A.reshape(by_ue)).reshape(len(A), -1, A.shape[2])
            return combined[:, self._streams] if self._setup.ue_streams else combined
        parts = [np.add.reduceat(v[..., s, None].conj() * A, self._starts[UE], 1) for s in range(v.shape[2])]
        if len(parts) == 1:
            return parts[0]
        return np.stack(parts, axis=2).reshape(len(A), -1, A.shape[2])[:, self._streams]

    def _with_norms(self, v: Complex) -> tuple[Complex, Real]:
        """v and each stream's ‖v_s‖². A tiny v_s is scaled up, or its interference would round to zero."""
        norms = np.add.reduceat(v.real**2 + v.imag**2, self._starts[UE], axis=1)
        if norms.min() < _TINY:
            exponents = np.frexp(np.maximum.reduceat(np.abs(v), self._starts[UE], axis=1))[1]
            v = v * np.repeat(2.0 ** np.minimum(-exponents, 1000), self._setup.ue_antennas, axis=1)
            norms = np.add.reduceat(v.real**2 + v.imag**2, self._starts[UE], axis=1)
        return v, norms.reshape(len(v), -1)[:, self._streams]

    def _distortion(self, W: Complex, v: Complex) -> Real | float:
        """The power of the BSs' distortion after each combiner, [drop, stream]."""
        if not (self.radios and self.radios.evm):
            return 0.0
        amplitude = np.sqrt(self.radios.evm * row_energy(self._through_radios(W)))
        return row_energy(self._combine(v, self._HH) * amplitude[:, None])
