"""The physics of one batch: its channels as they move, superposition and noise."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, repeat

import numpy as np

from airlink.arrays import Complex, Real
from airlink.entropy import Streams
from airlink.names import BS, UE
from airlink.settings import AirSettings, PublicSettings
from airlink.subcarriers import antenna_powers, join, split, with_axis
from airlink.wire.control import Channel, Supplied, SuppliedSetup
from airlink.wire.messages import DOWNLINK, WITH_TEST_SYMBOLS, Slot
from channel_server.physics import fading
from channel_server.physics.large_scale import LargeScale
from channel_server.physics.products import product
from channel_server.physics.radios import Radios


def antenna_rows(antennas: tuple[int, ...]) -> list[slice]:
    """Each node's rows in a matrix that stacks all nodes of its role."""
    return [slice(a, b) for a, b in pairwise(accumulate(antennas, initial=0))]


def noise(
    setup: PublicSettings, streams: Streams, drops: range, slot: Slot, kind: str, symbols: int
) -> Complex | None:
    """The noise at all receivers of a phase, [drop, antennas, symbols]; None in noiseless training."""
    if setup.perfect_csi and slot.phase not in WITH_TEST_SYMBOLS:
        return None
    downlink = kind == DOWNLINK
    antennas, power = (setup.ue_antennas, setup.ue_noise) if downlink else (setup.bs_antennas, setup.bs_noise)
    shape = (sum(antennas), symbols)
    return streams.gaussian(drops, shape, "noise", slot.iteration, slot.phase, power=power)


class Medium:
    """`recorded` has the batch's channels or set-ups in place of the air's file, which is then not opened.

    H is [drop, F, ΣM, ΣN]. Stacked, W and V are [drop, ΣM, ΣS], or [drop, F, ΣM, ΣS] from a wideband scheme.
    v and x are [drop, ΣN, max S], with zeros where a UE has fewer streams.
    """

    def __init__(
        self,
        setup: PublicSettings,
        air_settings: AirSettings,
        drops: range,
        recorded: list[Supplied] | None = None,
    ) -> None:
        self.setup = setup
        self.drops = drops
        self.rows = {BS: antenna_rows(setup.bs_antennas), UE: antenna_rows(setup.ue_antennas)}
        self.starts = {role: np.array([r.start for r in rows]) for role, rows in self.rows.items()}
        channels = [one for one in recorded or () if isinstance(one, Channel)]
        setups = [one for one in recorded or () if isinstance(one, SuppliedSetup)]
        self.large_scale = LargeScale(setup, air_settings, drops, setups) if air_settings.model else None
        self.radios = (
            Radios(setup, air_settings.radio, air_settings.key, drops) if air_settings.radio else None
        )
        self.clocks = self.radios.clocks if self.radios else None
        self.picked: dict[str, Real] = {}
        H: Complex | None = None
        if channels:
            H = with_axis(np.stack([one.H for one in channels]))
            self.picked = {
                name: np.stack([one.picked[name] for one in channels]) for name in channels[0].picked
            }
        elif self.large_scale is None:
            H, self.picked = fading.from_file(setup, air_settings, drops)
        self._channels: Iterator[Complex] = (
            fading.channels(setup, air_settings, drops, self.large_scale) if H is None else repeat(H)
        )
        self._iteration = 0
        self.H = next(self._channels)
        self.HH = np.conjugate(self.H.mT, order="C")

    @property
    def stored_H(self) -> Complex:
        """As recordings and state.npz have it: with its axis of subcarriers only on the OFDM air."""
        return self.H if self.setup.ofdm else self.H[:, 0]

    def supplied(self) -> Sequence[Supplied]:
        """What it took from the air's file, for the recording."""
        if self.large_scale:
            return self.large_scale.links.supplied
        return [
            Channel(H, {name: rows[place] for name, rows in self.picked.items()})
            for place, H in enumerate(self.stored_H)
        ]

    def move_to(self, iteration: int) -> None:
        while self._iteration < iteration:
            self._iteration += 1
            if (H := next(self._channels)) is not self.H:
                self.H = H
                self.HH = np.conjugate(H.mT, order="C")
            if self.radios:
                self.radios.drift(self._iteration)

    def stack(
        self, role: str, columns: int, arrays: Sequence[Complex | None], axes: tuple[int, ...] = ()
    ) -> Complex:
        """The nodes' arrays [drop, *axes, antenna, ·] one above the other, with zeros for what is missing."""
        whole = [array for array in arrays if array is not None and array.shape[-1] == columns]
        if len(whole) == len(arrays):
            return np.concatenate(whole, axis=-2)
        stacked = np.zeros((len(self.drops), *axes, self.rows[role][-1].stop, columns), np.complex128)
        for array, rows in zip(arrays, self.rows[role], strict=True):
            if array is not None:
                stacked[..., rows, : array.shape[-1]] = array
        return stacked

    def energies(self, role: str, stacked: Complex) -> Real:
        """Each node's squared norm, [drop, node]. For a wideband W, it is the mean over the subcarriers."""
        return np.add.reduceat(antenna_powers(stacked), self.starts[role], axis=1)

    def scale(self, role: str, stacked: Complex, share: Real) -> None:
        """Leave each node this share [drop, node] of its power, in place."""
        antennas = self.setup.bs_antennas if role == BS else self.setup.ue_antennas
        with_axis(stacked)[...] *= np.repeat(np.sqrt(share), antennas, axis=1)[:, None, :, None]

    def emit(self, role: str, slot: Slot, X: Complex) -> Complex:
        """The stacked blocks as they leave the antennas."""
        return self.radios.emit(role, slot, X) if self.radios else X

    def by_clocks(self, at_bs: Complex) -> Complex:
        """Signals [drop, F or 1, ΣM, ·] that the BSs send or receive, as their clock errors turn them."""
        return at_bs if self.clocks is None else self.clocks * at_bs

    def carry(self, kind: str, X: Complex, Z: Complex | None) -> Complex:
        """Y = H X + Z on the uplink, and Y = Hᴴ X + Z on the downlink, each column on its own subcarrier."""
        sent = split(X, self.setup.subcarriers)
        if kind == DOWNLINK:
            Y = join(product(self.HH, self.by_clocks(sent)))
        else:
            Y = join(self.by_clocks(product(self.H, sent)))
        if Z is not None:
            Y += Z
        return Y
