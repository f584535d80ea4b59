"""A channel file as a source of drops, and the census of its links."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, energy
from airlink.channel_file import Survey
from airlink.errors import BadInput, UnclearFile
from channel_server.files.formats.opening import open_file, reading
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.input_file import GainTally, InputFile
from channel_server.files.layouts.interpretation import interpret
from channel_server.files.layouts.layout import DROP_AXES, VALUE_AXES
from channel_server.files.layouts.variables import listing

Indices = NDArray[np.intp]

_SCAN_ENTRIES = 1 << 20  # the most that one read takes: 16 MB
_CHEAP_ENTRIES = 1 << 14  # reading so many that are not wanted costs about what another read would
_GAPS_IN_BAND = (
    "Some links in channel.file are zero on only some of their subcarriers. Those still count in the mean "
    "over the band, so leave out any guard subcarriers when you save the file."
)


class Census:
    """A count of a file's links, kept as they are read: their gains, and which are empty."""

    def __init__(self, grid: tuple[int, ...], bs: int, ues: int, band: int) -> None:
        """The grid's last axis is of subcarriers, and `band` of them make one drop."""
        self.gains = GainTally()
        self.gaps_in_band = False  # a link is zero on some of a drop's subcarriers only
        self.turn = 0j  # Σ h(n + 1) h(n)*, from one subcarrier of a band to the next
        self._band = band
        self._links = np.zeros(grid, np.int64)  # at each place
        drops = (*grid[:-1], grid[-1] // band)
        self._bs_linked = np.zeros((*drops, bs), bool)
        self._ue_linked = np.zeros((*drops, ues), bool)

    def add(self, tile: tuple[slice, ...], gains: Real) -> None:
        """Take the gains [*grid, bs, ue] of one box of links."""
        *drops, bs, ues = tile
        linked = gains > 0
        self._links[*drops] += linked.sum(axis=(-2, -1))
        if self._band > 1:
            self.gaps_in_band |= bool((linked.any(axis=-3) != linked.all(axis=-3)).any())
            gains = gains.mean(axis=-3, keepdims=True)
            linked = gains > 0
        self._bs_linked[*drops, bs] |= linked.any(axis=-1)
        self._ue_linked[*drops, ues] |= linked.any(axis=-2)
        self.gains.add(gains)

    def mean_gain(self, bs_count: int, ue_count: int) -> float:
        """The mean over drops and UEs of a UE's gains, summed over the BSs, with these counts drawn."""
        bs = self._bs_linked
        ues = self._ue_linked
        share = bs_count / bs.sum(axis=-1)[bs.any(axis=-1)].mean() if bs_count else 1
        return float(self.gains.total * share / (np.count_nonzero(ues) if ue_count else ues.size))

    def links_vary(self, axis: int) -> bool:
        """Whether the number of links changes along one axis of the grid of drops."""
        return bool(np.diff(self._links, axis=axis).any())

    def survey(self, bs_count: int, ue_count: int) -> Survey:
        bs, ues = (linked.reshape(-1, linked.shape[-1]) for linked in (self._bs_linked, self._ue_linked))
        filled = bs.any(axis=1)
        heard_bs = int(bs.any(axis=0).sum())
        heard_ues = int(ues.any(axis=0).sum())
        enough = (bs.sum(axis=1) >= bs_count) & (ues.sum(axis=1) >= ue_count)
        return Survey(
            bs=bs.shape[1],
            ues=ues.shape[1],
            weakest_gain=self.gains.weakest,
            median_gain=self.gains.median(),
            strongest_gain=self.gains.strongest,
            empty_links=self.gains.empty,
            empty_drops=int((~filled).sum()),
            empty_bs=bs.shape[1] - heard_bs,
            empty_ues=ues.shape[1] - heard_ues,
            bs_gaps=int(filled.sum() * heard_bs - bs.sum()),
            ue_gaps=int(filled.sum() * heard_ues - ues.sum()),
            filled_drops=filled.size if filled.all() else int(filled.argmin()),
            usable_drops=enough.size if enough.all() else int(enough.argmin()),
            mean_delay=-float(np.angle(self.turn)) / (2 * math.pi),
        )


class FileChannels(InputFile):
    """The channels in a user's file.

    Its BSs and UEs are those that `spec` lists, or else all. `bs_indices` and `ue_indices` are their
    places in the file. A drop has `band` of its subcarriers: one, or with `spec.subcarriers` all of them.
    """

    unclear = UnclearFile

    def _interpret(self, contents: Contents) -> list[Stored]:
        self.reading, self._layout = interpret(contents, self.spec)
        used = self._layout.used
        self.bs_indices = _listed("pick_bs", self.spec.bs_indices, len(used["bs"]))
        self.ue_indices = _listed("pick_ues", self.spec.ue_indices, len(used["ue"]))
        self.band = _band(self.spec.subcarriers, len(used["subcarrier"]))
        self.drops = math.prod(self._layout.grid) // self.band
        self.bs = len(self.bs_indices)
        self.ues = len(self.ue_indices)
        self.unlisted_bs = len(used["bs"]) - self.bs
        self.unlisted_ues = len(used["ue"]) - self.ues
        self.bs_antennas = len(used["bs_ant"])
        self.ue_antennas = len(used["ue_ant"])
        return list(self.reading.array.parts or [self.reading.array])

    def read(self, first: int, count: int, bs: Indices | None = None, ues: Indices | None = None) -> Complex:
        """The uplink channels H[drop, bs, ue, bs_ant, ue_ant] of `count` drops, in a new complex128 array.

        Its first axis has each drop's `band` in turn. `bs` and `ues` are places in the file.
        """
        if not 0 <= first <= first + count <= self.drops:
            raise BadInput(
                f"channel.file {self._path} has {self.drops} drops: too few for {count} from drop {first}."
            )
        nodes = [self.bs_indices if bs is None else bs, self.ue_indices if ues is None else ues]
        H = np.empty((count * self.band, *map(len, nodes), self.bs_antennas, self.ue_antennas), np.complex128)
        done = 0
        for block in self._layout.blocks(first * self.band, count * self.band):
            values = self._gather([*self._drop_places(block), *nodes])
            drops = math.prod(values.shape[: len(DROP_AXES)])
            H[done : done + drops].reshape(values.shape)[...] = values
            done += drops
        return H

    def gains(self) -> Iterator[tuple[tuple[slice, ...], Real]]:
        """The gain of every link, a box of [drop, time, subcarrier, bs, ue] at a time."""
        return ((tile, link_gains(H)) for tile, H in self._boxes())

    def _boxes(self) -> Iterator[tuple[tuple[slice, ...], Complex]]:
        """All channels, with those axes before the antennas'. No box cuts a band."""
        *slow, subcarriers = self._layout.grid
        shape = (*slow, subcarriers // self.band, self.bs, self.ues)
        for *outer, bands, bs, ues in self._layout.tiles(shape, _SCAN_ENTRIES // self.band):
            block = (*outer, slice(bands.start * self.band, bands.stop * self.band))
            places = [*self._drop_places(block), self.bs_indices[bs], self.ue_indices[ues]]
            yield (*block, bs, ues), self._gather(places)

    def census(self) -> Census:
        """Reads, and so checks, every link."""
        self.verify()
        census = Census(self._layout.grid, self.bs, self.ues, self.band)
        with np.errstate(over="ignore"):
            for tile, H in self._boxes():
                census.add(tile, link_gains(H))
                if self.band > 1:
                    census.turn += complex(np.vdot(H[:, :, :-1], H[:, :, 1:]))
        if census.gains.total == 0:
            picked = " that is picked" if self.spec.bs_indices or self.spec.ue_indices else ""
            raise BadInput(
                f"channel.file {self._path}: every channel{picked} is zero, so no UE can be served. "
                "Check variable and index, and how the file was made."
            )
        if not math.isfinite(census.gains.total):
            raise BadInput(f"channel.file {self._path}: the values are too large to square. Mend the file.")
        return census

    def doubts(self, census: Census) -> tuple[str, ...]:
        """Warnings that the file may not be what it is read as."""
        padded = self.reading.if_padded
        of_paths = (padded[axis] for axis in padded if census.links_vary(DROP_AXES.index(axis)))
        doubts = (*self.reading.doubts, *of_paths)
        return (*doubts, _GAPS_IN_BAND) if census.gaps_in_band else doubts

    def _drop_places(self, block: tuple[slice, ...]) -> list[Indices]:
        ranges = (self._layout.used[name][part] for name, part in zip(DROP_AXES, block, strict=True))
        return [np.arange(places.start, places.stop) for places in ranges]

    def _gather(self, places: list[Indices]) -> Complex:
        """H[drop, time, subcarrier, bs, ue, bs_ant, ue_ant] at the given places on the first five axes.

        The box around them is halved until it is small, and either well filled or cheap to read.
        """
        box = [range(along.min(), along.max() + 1) for along in places]
        links = math.prod(map(len, box))
        entries = links * self._layout.link_entries
        sparse = links > 2 * math.prod(map(len, places))
        if links == 1 or entries <= (min(_CHEAP_ENTRIES, _SCAN_ENTRIES) if sparse else _SCAN_ENTRIES):
            return self._read_box(box, places)
        spread = [len(span) / (len(along) if sparse else 1) for span, along in zip(box, places, strict=True)]
        axis = spread.index(max(spread))
        low = places[axis] < box[axis].start + len(box[axis]) // 2
        H = np.empty((*map(len, places), self.bs_antennas, self.ue_antennas), np.complex128)
        for half in (low, ~low):
            part = self._gather([*places[:axis], places[axis][half], *places[axis + 1 :]])
            H[(slice(None),) * axis + (half,)] = part
        return H

    def _read_box(self, box: list[range], places: list[Indices]) -> Complex:
        with reading(self._path):
            values = self._layout.read(self.reading.array, box)
        for axis, (span, along) in enumerate(zip(box, places, strict=True)):
            if len(along) != len(span) or (np.diff(along) != 1).any():
                values = values.take(along - span.start, axis)
        values = np.array(values, np.complex128, order="C")
        if not np.isfinite(values).all():
            self._refuse(np.isinf(values), places, "an infinite value", "Mend the file.")
            missing = np.isnan(values)
            if not self.spec.nan_is_no_link:
                remedy = "If NaN means that there is no link, add under [channel]:\n  nan_is_no_link = true"
                self._refuse(missing, places, "NaN", remedy, UnclearFile)
            values[missing] = 0
        H: Complex = values.sum(axis=-1) if values.shape[-1] > 1 else values[..., 0]
        if self.spec.fft_size:
            H *= math.sqrt(self.spec.fft_size)
        if self.reading.link == "downlink":  # that is Hᴴ, and the axes' names have done the transposing
            np.conjugate(H, out=H)
        return H

    def _refuse(
        self, bad: Flags, places: list[Indices], what: str, remedy: str, kind: type[BadInput] = BadInput
    ) -> None:
        if bad.any():
            along: list[Any] = [*places, *(self._layout.used[name] for name in VALUE_AXES[len(places) :])]
            first = np.unravel_index(bad.argmax(), bad.shape)
            found = {name: along[axis][first[axis]] for axis, name in enumerate(VALUE_AXES)}
            where = ", ".join(f"{name} {found[name]}" for name in self._layout.lengths if name in found)
            raise kind(f"channel.file {self._path} has {what} at {where} (counted from 0). {remedy}")


def link_gains(H: Complex) -> Real:
    """The mean of |h|² over each link's antennas."""
    gains: Real = energy(H) / (H.shape[-2] * H.shape[-1])
    return gains


def holdings(path: Path) -> str:
    """What a file holds, with no attempt to read it as channels."""
    with ExitStack() as cleanup, reading(path):
        return listing(open_file(path, cleanup).arrays)


def _band(asked: int, held: int) -> int:
    if asked and asked != held:
        remedy = (
            f"Set it to {held}" if held > 1 else "Name a subcarrier axis in axes, and leave it out of index"
        )
        raise BadInput(
            f"ofdm.subcarriers = {asked}, but each of its drops has {held}. {remedy}. "
            "Without [ofdm], each subcarrier is a drop of its own."
        )
    return asked or 1


def _listed(key: str, indices: tuple[int, ...], length: int) -> Indices:
    if indices and max(indices) >= length:
        raise BadInput(f"{key} has {max(indices)}, but the file's run from 0 to {length - 1}.")
    return np.array(indices, np.intp) if indices else np.arange(length)
