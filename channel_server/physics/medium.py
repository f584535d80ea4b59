"""The physics of one batch: its channels as they move, superposition and noise."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, repeat

import numpy as np

from airlink.arrays import Complex, Real, herm, row_energy
from airlink.entropy import Streams
from airlink.names import BS, UE
from airlink.settings import AirSettings, PublicSettings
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

    Stacked, W and V are [drop, ΣM, ΣS]. v and x are [drop, ΣN, max S], with zeros where a UE has
    fewer streams.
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
        self.picked: dict[str, Real] = {}
        H: Complex | None = None
        if channels:
            H = np.stack([one.H for one in channels])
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
        self.HH = np.ascontiguousarray(herm(self.H))

    def supplied(self) -> Sequence[Supplied]:
        """What it took from the air's file, for the recording."""
        if self.large_scale:
            return self.large_scale.links.supplied
        return [
            Channel(H, {name: rows[place] for name, rows in self.picked.items()})
            for place, H in enumerate(self.H)
        ]

    def move_to(self, iteration: int) -> None:
        while self._iteration < iteration:
            self._iteration += 1
            if (H := next(self._channels)) is not self.H:
                self.H = H
                self.HH = np.ascontiguousarray(herm(H))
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
        return np.add.reduceat(row_energy(stacked), self.starts[role], axis=1)

    def scale(self, role: str, stacked: Complex, share: Real) -> None:
        """Leave each node this share [drop, node] of its power, in place."""
        antennas = self.setup.bs_antennas if role == BS else self.setup.ue_antennas
        stacked *= np.repeat(np.sqrt(share), antennas, axis=1)[..., None]

    def emit(self, role: str, slot: Slot, X: Complex) -> Complex:
        """The stacked blocks as they leave the antennas."""
        return self.radios.emit(role, slot, X) if self.radios else X

    def carry(self, kind: str, X: Complex, Z: Complex | None) -> Complex:
        """Y = H X + Z on the uplink, and Y = Hᴴ X + Z on the downlink."""
        Y = product(self.HH if kind == DOWNLINK else self.H, X)
        if Z is not None:
            Y += Z
        return Y
