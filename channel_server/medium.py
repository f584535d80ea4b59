"""The physics of one batch: superposition, noise, and the SINR on the true channel."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from airlink.arrays import Complex, Real, herm, ratio, row_energy
from airlink.entropy import Streams
from airlink.messages import DATA, DOWNLINK, Slot
from airlink.names import BS, UE
from airlink.settings import AirSettings, PublicSettings
from channel_server.fading import channels


def antenna_rows(antennas: tuple[int, ...]) -> list[slice]:
    """Each node's rows in a matrix that stacks all nodes of its role."""
    return [slice(a, b) for a, b in pairwise(accumulate(antennas, initial=0))]


def noise(
    setup: PublicSettings, world: AirSettings, drops: range, slot: Slot, kind: str, symbols: int
) -> Complex | None:
    """The noise at all receivers of a phase, [drop, antennas, symbols]; None in noiseless training."""
    if setup.perfect_csi and slot.phase != DATA:
        return None
    downlink = kind == DOWNLINK
    antennas, power = (setup.ue_antennas, setup.ue_noise) if downlink else (setup.bs_antennas, setup.bs_noise)
    shape = (sum(antennas), symbols)
    return Streams(world.key).gaussian(drops, shape, "noise", slot.iteration, slot.phase, power=power)


class Medium:
    def __init__(self, setup: PublicSettings, world: AirSettings, drops: range) -> None:
        self.drops = drops
        self.rows = {BS: antenna_rows(setup.bs_antennas), UE: antenna_rows(setup.ue_antennas)}
        self._setup, self._starts = (
            setup,
            {role: np.array([r.start for r in rows]) for role, rows in self.rows.items()},
        )
        self._channels = channels(setup, world, drops)
        self._iteration = 0
        self.H = next(self._channels)
        self._HH = np.ascontiguousarray(herm(self.H))

    def move_to(self, iteration: int) -> None:
        while self._iteration < iteration:
            self._iteration += 1
            if (H := next(self._channels)) is not self.H:
                self.H, self._HH = H, np.ascontiguousarray(herm(H))

    def stack(self, role: str, columns: int, arrays: Sequence[Complex | None]) -> Complex:
        """The nodes' arrays one above the other, with zeros for None."""
        blocks = [
            np.zeros((len(self.drops), rows.stop - rows.start, columns), np.complex128)
            if array is None
            else array
            for array, rows in zip(arrays, self.rows[role], strict=True)
        ]
        return np.concatenate(blocks, axis=1)

    def energies(self, role: str, stacked: Complex) -> Real:
        """Each node's squared norm, [drop, node]."""
        return np.add.reduceat(row_energy(stacked), self._starts[role], axis=1)

    def carry(self, kind: str, X: Complex, Z: Complex | None) -> Complex:
        """Y = H X + Z on the uplink, and Y = Hᴴ X + Z on the downlink."""
        Y = (self._HH if kind == DOWNLINK else self.H) @ X
        if Z is not None:
            Y += Z
        return Y

    def gains(self, W: Complex, v: Complex) -> Complex:
        """g_kj = Σ_b v_kᴴ H_bkᴴ w_bj, [drop, ue, ue], for stacked W [drop, ΣM, K] and v [drop, ΣN, 1]."""
        return np.add.reduceat(v.conj() * (self._HH @ W), self._starts[UE], axis=1)

    def rates(self, W: Complex, v: Complex) -> Real:
        """log₂(1 + SINR_k) in bps/Hz, [drop, ue], with SINR_k = |g_kk|² / (Σ_{j≠k} |g_kj|² + σ²‖v_k‖²)."""
        G, own = self.gains(W, v), np.arange(self._setup.ues)
        signal = np.abs(G[:, own, own]) ** 2
        G[:, own, own] = 0
        rest = row_energy(G) + self._setup.ue_noise * self.energies(UE, v)
        rates: Real = np.log1p(ratio(signal, rest)) / np.log(2)
        return rates
