"""Where a batch's channels come from. `open_source` chooses, and nothing else tells the sources apart.

The fading is drawn for the built-in model and for supplied set-ups. A channel file gives H itself. For an
audit, a recording stands in for either kind of file, which is then not opened.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from airlink.arrays import Complex, Real
from airlink.channel_file import ChannelFile
from airlink.settings import AirSettings, PublicSettings
from airlink.subcarriers import with_axis
from airlink.wire.control import Channel, Supplied, SuppliedSetup
from airlink.wire.recording import Damaged
from channel_server.physics.fading import draw_channels, flatten
from channel_server.physics.large_scale import LargeScale
from channel_server.physics.links import Links, modelled_links, supplied_links


class ChannelSource(Protocol):
    """The true channels of one batch."""

    large_scale: LargeScale | None  # their statistics, where those are known
    picked: dict[str, Real]  # as in `Done`: which of a file's nodes each drop has

    def at(self, iteration: int) -> Complex:
        """H [drop, F, ΣM, ΣN]. Time never goes back, and H is the same object while it stands still."""

    def supplied(self) -> Sequence[Supplied]:
        """What it took from the air's file, which a recording must keep."""


def open_source(
    setup: PublicSettings, air_settings: AirSettings, drops: range, recorded: Sequence[Supplied] | None = None
) -> ChannelSource:
    """`recorded` is what a recording holds of this batch. Raises Damaged unless that is whole."""
    model = air_settings.model
    file = air_settings.file
    key = air_settings.key
    if model is None:
        if recorded is None:
            return _file_channels(setup, air_settings, drops)
        return _recorded_channels(setup, drops, recorded)
    numbers = range(drops[0] // air_settings.realisations, drops[-1] // air_settings.realisations + 1)
    cached = air_settings.realisations > 1  # a set-up then often spans many batches
    if file is None:
        draw = _cached_modelled_links if cached else modelled_links
        links = draw(model, key, setup.ues, max(setup.bs_antennas), numbers)
    elif recorded is None:
        read = _cached_file_links if cached else _file_links
        links = read(file.path, file.preset, file.digest, file.stamp, model.rician_k, key, numbers)
    else:
        setups = [one for one in recorded if isinstance(one, SuppliedSetup)]
        if len(setups) != len(numbers):
            raise Damaged("it lacks the set-ups of a batch")
        links = supplied_links(setups, model.rician_k, key, numbers)
    return _DrawnChannels(setup, air_settings, drops, links)


class _DrawnChannels(ChannelSource):
    """Fading on the links of the model or of supplied set-ups. None is drawn until it is asked for."""

    def __init__(self, setup: PublicSettings, air_settings: AirSettings, drops: range, links: Links) -> None:
        self.large_scale = LargeScale(setup, air_settings, drops, links)
        self.picked = {}
        self._supplied = links.supplied
        self._channels = draw_channels(setup, air_settings, drops, self.large_scale)
        self._iteration = -1

    def at(self, iteration: int) -> Complex:
        while self._iteration < iteration:
            self._iteration += 1
            self._H = next(self._channels)
        return self._H

    def supplied(self) -> Sequence[Supplied]:
        return self._supplied


class _FixedChannels(ChannelSource):
    """Those of a channel file or of its recording, which never move."""

    def __init__(self, setup: PublicSettings, H: Complex, picked: dict[str, Real]) -> None:
        self.large_scale = None
        self.picked = picked
        self._setup = setup
        self._H = H

    def at(self, iteration: int) -> Complex:
        return self._H

    def supplied(self) -> Sequence[Supplied]:
        return [
            Channel(H, {name: rows[place] for name, rows in self.picked.items()})
            for place, H in enumerate(as_stored(self._setup, self._H))
        ]


def as_stored(setup: PublicSettings, H: Complex) -> Complex:
    """As recordings and state.npz have it: with its axis of subcarriers only on the OFDM air."""
    return H if setup.ofdm else H[:, 0]


def _file_channels(setup: PublicSettings, air_settings: AirSettings, drops: range) -> ChannelSource:
    from channel_server.files.picking import read_drops  # most runs have no file

    assert air_settings.file is not None
    H, picked = read_drops(air_settings.file, air_settings.key, drops)
    H = H.reshape(len(drops), setup.subcarriers, *H.shape[-4:])
    return _FixedChannels(setup, flatten(setup, H * 10 ** (air_settings.gain_db / 20)), picked)


def _recorded_channels(setup: PublicSettings, drops: range, recorded: Sequence[Supplied]) -> ChannelSource:
    channels = [one for one in recorded if isinstance(one, Channel)]
    if len(channels) != len(drops):
        raise Damaged("it lacks the channels of a batch")
    picked = {name: np.stack([one.picked[name] for one in channels]) for name in channels[0].picked}
    return _FixedChannels(setup, with_axis(np.stack([one.H for one in channels])), picked)


def _file_links(
    path: str, preset: str | None, digest: str, stamp: str, rician_k: float, key: bytes, numbers: range
) -> Links:
    """It takes the fields of a `ChannelFile`, which cannot be a cache's key itself."""
    from channel_server.files.setups.reading import FileSetups  # most runs have no file

    spec = ChannelFile(path, preset=preset, digest=digest, stamp=stamp, setups=True)
    with FileSetups.unchanged(spec) as (file, _):
        setups = file.read(numbers)
    return supplied_links(setups, rician_k, key, numbers)


_cached_modelled_links = lru_cache(maxsize=1)(modelled_links)
_cached_file_links = lru_cache(maxsize=1)(_file_links)
