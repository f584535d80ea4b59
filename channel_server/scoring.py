"""The W and v that were last scored, and which drops have settled."""

from pathlib import Path

import numpy as np

from airlink.arrays import Complex, energy
from airlink.files import atomic
from airlink.settings import PublicSettings
from channel_server.fading import existing
from channel_server.medium import Medium


class Scoreboard:
    def __init__(self, setup: PublicSettings, drops: int, tolerance: float | None) -> None:
        self._setup, self._tolerance = setup, tolerance
        self.settled = np.zeros(drops, np.bool_)
        self._W: Complex = np.zeros((drops, sum(setup.bs_antennas), setup.ues), np.complex128)
        self._v: Complex = np.zeros((drops, sum(setup.ue_antennas), 1), np.complex128)

    def note(self, medium: Medium, W: Complex, v: Complex) -> None:
        """A drop settles, and keeps this W and v, when W has moved by no more than the tolerance.

        The move is measured through the channel and the combiners. Training noise keeps W itself
        wandering in directions that no UE hears.
        """
        if self._tolerance is None:
            self._W, self._v = W, v
            return
        change, whole = energy(medium.gains(W - self._W, v)), energy(medium.gains(W, v))
        training = ~self.settled
        self._W[training], self._v[training] = W[training], v[training]
        self.settled = self.settled | ((change > 0) & (change <= self._tolerance * whole))

    def save(self, path: Path, H: Complex) -> None:
        """Write H, W and v by node, zero-padded to the largest arrays."""
        setup, D = self._setup, len(H)
        B, K, M, N = setup.bs, setup.ues, max(setup.bs_antennas), max(setup.ue_antennas)
        rows, columns = (
            np.flatnonzero(existing(setup.bs_antennas)),
            np.flatnonzero(existing(setup.ue_antennas)),
        )
        full, W, v = (
            np.zeros((D, *shape), np.complex128) for shape in ((B * M, K * N), (B * M, K), (K * N,))
        )
        full[:, rows[:, None], columns], W[:, rows], v[:, columns] = H, self._W, self._v[..., 0]
        by_node = np.ascontiguousarray(full.reshape(D, B, M, K, N).transpose(0, 1, 3, 2, 4))
        with atomic(path) as file:
            np.savez(file, H=by_node, W=W.reshape(D, B, M, K), v=v.reshape(D, K, N))
