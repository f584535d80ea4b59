"""The design that was last scored, and which drops have settled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, energy
from airlink.names import BS, UE
from airlink.scores import Design
from airlink.settings import PublicSettings
from channel_server.physics.fading import existing
from channel_server.physics.medium import Medium
from channel_server.physics.scorer import Scorer


class Scoreboard:
    def __init__(self, setup: PublicSettings, drops: int, tolerance: float | None) -> None:
        self._setup = setup
        self._tolerance = tolerance
        self.settled = np.zeros(drops, np.bool_)
        W = np.zeros((drops, *setup.precoder_axes, sum(setup.bs_antennas), sum(setup.streams)), np.complex128)
        v = np.zeros((drops, sum(setup.ue_antennas), max(setup.streams)), np.complex128)
        self._design = Design(W, v, W.copy(), v.copy()) if setup.uplink else Design(W, v)

    def note(self, scorer: Scorer, design: Design) -> None:
        """A drop settles, and keeps this design, when W has moved by no more than the tolerance.

        The move is measured through the channel and the combiners. Training noise keeps W itself
        wandering in directions that no UE hears.
        """
        if self._tolerance is None:
            self._design = design
            return
        change = energy(scorer.gains(design.W - self._design.W, design.v)).sum(axis=1)
        whole = energy(scorer.gains(design.W, design.v)).sum(axis=1)
        training = ~self.settled
        for kept, array in zip(self._design, design, strict=True):
            if kept is not None and array is not None:
                kept[training] = array[training]
        self.settled = self.settled | ((change > 0) & (change <= self._tolerance * whole))

    def state(self, medium: Medium) -> dict[str, NDArray[Any]]:
        """The batch's part of state.npz: by node, and zero-padded to the largest arrays."""
        at_bs = self._setup.bs_antennas
        at_ue = self._setup.ue_antennas
        H = _by_node(_by_node(medium.stored_H, at_ue, axis=-1), at_bs, axis=-3)
        arrays: dict[str, NDArray[Any]] = {"H": H.swapaxes(-3, -2)}
        for name, stacked in self._design._asdict().items():
            if stacked is not None and name in ("W", "V"):
                arrays[name] = _by_node(stacked, at_bs)
            elif stacked is not None:
                padded = _by_node(stacked, at_ue).swapaxes(2, 3).reshape(len(H), -1, max(at_ue))
                arrays[name] = padded[:, existing(self._setup.streams)]
        if medium.radios:
            for role, antennas in ((BS, at_bs), (UE, at_ue)):
                arrays[f"{role}_radio"] = _by_node(medium.radios.gains[role], antennas)[..., 0]
            if medium.radios.clock_errors_ns is not None:
                arrays["bs_clock_error_ns"] = medium.radios.clock_errors_ns
        links = medium.large_scale.state() if medium.large_scale else {}
        return {name: np.ascontiguousarray(array) for name, array in arrays.items()} | links


def _by_node(stacked: Complex, antennas: tuple[int, ...], axis: int = -2) -> Complex:
    """With the two axes [node, antenna] in place of that `axis` of all antennas, counted from the end."""
    rows = np.moveaxis(stacked, axis, 0)
    padded = np.zeros((len(antennas) * max(antennas), *rows.shape[1:]), np.complex128)
    padded[existing(antennas)] = rows
    return np.moveaxis(
        padded.reshape(len(antennas), max(antennas), *rows.shape[1:]), (0, 1), (axis - 1, axis)
    )
