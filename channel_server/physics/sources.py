"""Where a batch's channels come from. `open_source` chooses, and nothing else tells the sources apart.

The fading is drawn for the built-in model and for supplied set-ups. A channel file gives H itself. For an
audit, a recording stands in for either kind of file, which is then not opened.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import repeat

import numpy as np

from airlink.arrays import Complex, Real
from airlink.channel_file import ChannelFile
from airlink.retired import Retired
from airlink.settings import AirSettings, Propagation, PublicSettings
from airlink.subcarriers import with_axis
from airlink.wire.control import Supplied, SuppliedChannel, SuppliedSetup
from airlink.wire.recording import Damaged
from channel_server.physics import geometry
from channel_server.physics.clock import NetworkClock
from channel_server.physics.fading import Paths, TrueChannel, draw_channels, flatten
from channel_server.physics.large_scale import LargeScale, Links, modelled_links, supplied_links


@dataclass
class ChannelSource:
    """The true channels of one batch."""

    channels: Iterator[TrueChannel]  # at iterations 0, 1, 2, …; none is drawn until it is asked for
    supplied: Sequence[Supplied]  # what it took from the air's file, which a recording must keep
    large_scale: LargeScale | None = None  # their statistics, where those are known
    picked: dict[str, Real] = field(default_factory=dict)  # as in `Done`: a file's nodes in each drop
    _iteration: int = -1

    def at(self, iteration: int) -> Complex:
        """H [drop, F, ΣM, ΣN]. Time never goes back, and H is the same object while it stands still."""
        while self._iteration < iteration:
            self._iteration += 1
            self._now = next(self.channels)
        return self._now.H

    @property
    def paths(self) -> Paths | None:
        """Those of the H that was last asked for."""
        return self._now.paths


def open_source(
    setup: PublicSettings,
    air_settings: AirSettings,
    drops: range,
    clock: NetworkClock,
    recorded: Sequence[Supplied] | None = None,
) -> ChannelSource:
    """`recorded` is what a recording holds of this batch. Raises Damaged unless that is whole."""
    model = air_settings.model
    file = air_settings.file
    key = air_settings.key
    if model is None:
        if recorded is None:
            return _file_channels(setup, air_settings, drops)
        return _recorded_channels(drops, recorded)
    numbers = range(drops[0] // air_settings.realisations, drops[-1] // air_settings.realisations + 1)
    cached = air_settings.realisations > 1  # a set-up then often spans many batches
    if file is None:
        draw = _cached_modelled_links if cached else modelled_links
        links = draw(model, key, setup.ues, max(setup.bs_antennas), numbers)
    elif recorded is None:
        read = _cached_file_links if cached else _file_links
        links = read(file, model.rician_k, key, numbers)
    else:
        setups = [one for one in recorded if isinstance(one, SuppliedSetup)]
        if len(setups) != len(numbers):
            raise Damaged("it lacks the set-ups of a batch")
        links = supplied_links(setups, model.rician_k, key, numbers)
    if file and setup.subcarriers > 1 and Retired.UNTIMED_SETUPS not in setup.retired:
        links = _with_delays(links, model)
    large_scale = LargeScale(setup, air_settings, drops, links)
    channels = draw_channels(setup, air_settings, drops, large_scale, clock)
    return ChannelSource(channels, links.supplied, large_scale)


def as_stored(setup: PublicSettings, H: Complex) -> Complex:
    """As recordings and state.npz have it: with its axis of subcarriers only on the OFDM air."""
    return H if setup.ofdm else H[:, 0]


def _file_channels(setup: PublicSettings, air_settings: AirSettings, drops: range) -> ChannelSource:
    from channel_server.files.channels import read_drops  # most runs have no file

    assert air_settings.file is not None
    H, picked = read_drops(air_settings.file, air_settings.key, drops)
    H = H.reshape(len(drops), setup.subcarriers, *H.shape[-4:])
    H = flatten(setup, H * 10 ** (air_settings.gain_db / 20))
    supplied = [
        SuppliedChannel(one, {name: rows[place, ...] for name, rows in picked.items()})
        for place, one in enumerate(as_stored(setup, H))
    ]
    return ChannelSource(repeat(TrueChannel(H)), supplied, picked=picked)


def _recorded_channels(drops: range, recorded: Sequence[Supplied]) -> ChannelSource:
    channels = [one for one in recorded if isinstance(one, SuppliedChannel)]
    if len(channels) != len(drops):
        raise Damaged("it lacks the channels of a batch")
    picked = {name: np.stack([one.picked[name] for one in channels]) for name in channels[0].picked}
    H = with_axis(np.stack([one.H for one in channels]))
    return ChannelSource(repeat(TrueChannel(H)), channels, picked=picked)


def _with_delays(links: Links, model: Propagation) -> Links:
    """From the set-ups' own distances, or else from the scenario's positions. A lone BS needs neither."""
    if given := [one.distance_m for one in links.supplied if one.distance_m is not None]:
        distance_m = np.stack(given)
    elif model.ue_positions:
        ways = geometry.offsets(model, np.array(model.bs_positions), np.array(model.ue_positions))
        distance_m = np.broadcast_to(np.linalg.norm(ways, axis=-1), links.gain.shape)
    else:
        return links
    return replace(links, delay_s=geometry.delays(distance_m))


def _file_links(spec: ChannelFile, rician_k: float, key: bytes, numbers: range) -> Links:
    from channel_server.files.setups.reading import FileSetups  # most runs have no file

    with FileSetups.unchanged(spec) as (file, _):
        setups = file.read(numbers)
    return supplied_links(setups, rician_k, key, numbers)


_cached_modelled_links = lru_cache(maxsize=1)(modelled_links)
_cached_file_links = lru_cache(maxsize=1)(_file_links)
