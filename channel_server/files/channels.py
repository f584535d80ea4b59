"""The drops of a run, from a channel file: with all its nodes, those listed, or some drawn for each drop."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, energy
from airlink.channel_file import ChannelFile
from airlink.entropy import Streams
from airlink.errors import BadInput, UnclearFile
from channel_server.files.formats.opening import reading
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.input_file import InputFile
from channel_server.files.layouts.interpretation import interpret
from channel_server.files.layouts.layout import DROP_AXES, VALUE_AXES, blocks
from channel_server.files.skipped_subcarriers import (
    in_rising_order,
    rebuilt,
    runs,
    widest_gap,
    without_edges,
)
from channel_server.files.ue_timing import timed

Indices = NDArray[np.intp]

_SCAN_ENTRIES = 1 << 20  # the most that one read takes: 16 MB
_CHEAP_ENTRIES = 1 << 14  # reading so many that are not wanted costs about what another read would
_LOOK_ENTRIES = 1 << 20  # the most that one look for links reads
_MOST_CANDIDATES = 1024  # in one look
_ATTEMPTS = 1000  # to draw BSs that reach enough UEs
_TRIAL_DROPS = 4
_TRIAL_ATTEMPTS = 50


class FileChannels(InputFile):
    """The channels in a user's file.

    Its BSs and UEs are those that `spec` lists, or else all. `bs_indices` and `ue_indices` are their
    places in the file. A drop has `band` of its subcarriers: one, or with `spec.subcarriers` all of them.
    A scene is a place on the file's drop axis, and has the drops of all its times and subcarriers.
    The file has `held` subcarriers, each with a flag in `skipped`. `subcarriers` are the places of those that
    a run has, in rising order of frequency, and `grid` counts the places on the three axes of drops.
    """

    unclear = UnclearFile

    def _interpret(self, contents: Contents) -> list[Stored]:
        self.reading, self.layout = interpret(contents, self.spec)
        used = self.layout.used
        self.bs_indices = _listed("pick_bs", self.spec.bs_indices, len(used["bs"]))
        self.ue_indices = _listed("pick_ues", self.spec.ue_indices, len(used["ue"]))
        self.held = self.layout.lengths.get("subcarrier", 1)
        self.skipped = _skipped(self.spec.skip_subcarriers, self.held)
        self.subcarriers = _subcarriers(self.spec, used["subcarrier"], self.skipped)
        self.band = self.spec.subcarriers or 1
        self._places = [np.array(used["drop"]), np.array(used["time"]), self.subcarriers]
        self.grid = tuple(map(len, self._places))
        self.drops = math.prod(self.grid) // self.band
        self.scenes = len(used["drop"])
        self.mirrored = self.reading.link == "downlink"  # H's delays then run backwards
        self.bs = len(self.bs_indices)
        self.ues = len(self.ue_indices)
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
        for block in blocks(self.grid, first * self.band, (first + count) * self.band):
            values = self._channels(block, *nodes)
            drops = math.prod(values.shape[: len(DROP_AXES)])
            H[done : done + drops].reshape(values.shape)[...] = values
            done += drops
        return H

    def stored_drops(self, drops: range) -> Indices:
        """The file's drop for each of a run's. The skipped ones are passed over, and counts begin again."""
        spec = self.spec
        numbers = np.array(drops)
        if spec.bs_count or spec.ue_count:
            numbers %= self.drops - len(spec.skipped)
        kept_before = np.array(spec.skipped, np.intp) - np.arange(len(spec.skipped))
        stored: Indices = numbers + np.searchsorted(kept_before, numbers, side="right")
        return stored

    def scenes_of(self, drops: range) -> Indices:
        """Drops of one number are no independent samples. Nodes drawn from a lone scene make a new one."""
        draws = 0 < self.spec.bs_count < self.bs or 0 < self.spec.ue_count < self.ues
        if draws and self.scenes == 1:
            return np.array(drops)
        return self.stored_drops(drops) // (self.drops // self.scenes)

    def gains(self) -> Iterator[tuple[tuple[slice, ...], Real]]:
        """The gain of every link, a box of [drop, time, subcarrier, bs, ue] at a time."""
        return ((tile, link_gains(H)) for tile, H in self.boxes())

    def boxes(self) -> Iterator[tuple[tuple[slice, ...], Complex]]:
        """All channels, with those axes before the antennas'. No box cuts a band."""
        *slow, subcarriers = self.grid
        shape = (*slow, subcarriers // self.band, self.bs, self.ues)
        for *outer, bands, bs, ues in self.layout.tiles(shape, _SCAN_ENTRIES // self.band):
            block = (*outer, slice(bands.start * self.band, bands.stop * self.band))
            yield (*block, bs, ues), self._channels(block, self.bs_indices[bs], self.ue_indices[ues])

    def as_stored(self, drop: int, time: int, bs: Indices, ue: int) -> Complex:
        """A UE's H on every subcarrier of the file, with any values that are not finite."""
        drops, times, _ = self._places
        places = [drops[[drop]], times[[time]], np.arange(self.held), bs, np.array([ue])]
        with np.errstate(invalid="ignore"):
            return self._gather(places, checked=False)

    def _channels(self, block: tuple[slice, ...], bs: Indices, ues: Indices) -> Complex:
        drops, times, subcarriers = (places[part] for places, part in zip(self._places, block, strict=True))
        gaps = self.skipped[subcarriers]
        H = self._gather([drops, times, subcarriers[~gaps], bs, ues])
        return rebuilt(H, gaps) if gaps.any() else H

    def _gather(self, places: list[Indices], checked: bool = True) -> Complex:
        """H[drop, time, subcarrier, bs, ue, bs_ant, ue_ant] at the given places on the first five axes.

        The box around them is halved until it is small, and either well filled or cheap to read.
        """
        box = [range(along.min(), along.max() + 1) for along in places]
        links = math.prod(map(len, box))
        entries = links * self.layout.link_entries
        sparse = links > 2 * math.prod(map(len, places))
        if links == 1 or entries <= (min(_CHEAP_ENTRIES, _SCAN_ENTRIES) if sparse else _SCAN_ENTRIES):
            return self._read_box(box, places, checked)
        spread = [len(span) / (len(along) if sparse else 1) for span, along in zip(box, places, strict=True)]
        axis = spread.index(max(spread))
        low = places[axis] < box[axis].start + len(box[axis]) // 2
        H = np.empty((*map(len, places), self.bs_antennas, self.ue_antennas), np.complex128)
        for half in (low, ~low):
            part = self._gather([*places[:axis], places[axis][half], *places[axis + 1 :]], checked)
            H[(slice(None),) * axis + (half,)] = part
        return H

    def _read_box(self, box: list[range], places: list[Indices], checked: bool) -> Complex:
        with reading(self._path):
            values = self.layout.read(self.reading.array, box)
        for axis, (span, along) in enumerate(zip(box, places, strict=True)):
            if len(along) != len(span) or (np.diff(along) != 1).any():
                values = values.take(along - span.start, axis)
        values = np.array(values, np.complex128, order="C")
        if checked and not np.isfinite(values).all():
            self._refuse(np.isinf(values), places, "an infinite value", "Mend the file.")
            missing = np.isnan(values)
            if not self.spec.nan_is_no_link:
                remedy = "If NaN means that there is no link, add under [channel]:\n  nan_is_no_link = true"
                self._refuse(missing, places, "NaN", remedy, UnclearFile)
            values[missing] = 0
        H: Complex = values.sum(axis=-1) if values.shape[-1] > 1 else values[..., 0]
        if self.spec.fft_size:
            H *= math.sqrt(self.spec.fft_size)
        if self.mirrored:  # the file has Hᴴ, and the axes' names have done the transposing
            np.conjugate(H, out=H)
        return H

    def _refuse(
        self, bad: Flags, places: list[Indices], what: str, remedy: str, kind: type[BadInput] = BadInput
    ) -> None:
        if bad.any():
            along: list[Any] = [*places, *(self.layout.used[name] for name in VALUE_AXES[len(places) :])]
            first = np.unravel_index(bad.argmax(), bad.shape)
            found = {name: along[axis][first[axis]] for axis, name in enumerate(VALUE_AXES)}
            where = ", ".join(f"{name} {found[name]}" for name in self.layout.lengths if name in found)
            raise kind(f"channel.file {self._path} has {what} at {where} (counted from 0). {remedy}")


def link_gains(H: Complex) -> Real:
    """The mean of |h|² over each link's antennas."""
    gains: Real = energy(H) / (H.shape[-2] * H.shape[-1])
    return gains


def _skipped(spans: tuple[tuple[int, int], ...], held: int) -> Flags:
    skipped = np.zeros(held, bool)
    for first, last in spans:
        if last >= held:
            raise BadInput(f"skip_subcarriers has {last}, but the file's run from 0 to {held - 1}.")
        skipped[first : last + 1] = True
    return skipped


def _subcarriers(spec: ChannelFile, used: range, skipped: Flags) -> Indices:
    places = used.start + in_rising_order(len(used), spec.subcarrier_order)
    if skipped[places].all():
        raise BadInput("skip_subcarriers leaves no subcarrier to use. Skip fewer, or check index.")
    if not (asked := spec.subcarriers):
        return places[~skipped[places]]
    places = without_edges(places, skipped)
    for gap in runs(skipped[places]):
        if len(gap) > widest_gap(len(skipped)):
            raise BadInput(
                f"skip_subcarriers leaves a gap of {len(gap)} inside the band, and at most "
                f"{widest_gap(len(skipped))} in a row can be rebuilt. Check subcarrier_order, or skip all on "
                "one side of the gap too."
            )
    if asked != (held := len(places)):
        remedy = (
            f"Set it to {held}" if held > 1 else "Name a subcarrier axis in axes, and leave it out of index"
        )
        raise BadInput(
            f"ofdm.subcarriers = {asked}, but each of its drops has {held}. {remedy}. "
            "Without [ofdm], each subcarrier is a drop of its own."
        )
    return places


def _listed(key: str, indices: tuple[int, ...], length: int) -> Indices:
    if indices and max(indices) >= length:
        raise BadInput(f"{key} has {max(indices)}, but the file's run from 0 to {length - 1}.")
    return np.array(indices, np.intp) if indices else np.arange(length)


def read_drops(spec: ChannelFile, key: bytes, drops: range) -> tuple[Complex, dict[str, Real]]:
    """H as `FileChannels.read` gives it, but with the UEs timed if that is asked, and `Done.picked`."""
    with FileChannels.unchanged(spec) as (file, _):
        stored = file.stored_drops(drops).tolist()
        picked = {"scene": file.scenes_of(drops).astype(float)}
        if spec.bs_count or spec.ue_count:
            streams = Streams(key)
            picks = [_draw(file, streams, *pair, _ATTEMPTS) for pair in zip(drops, stored, strict=True)]
        else:
            picks = [(file.bs_indices, file.ue_indices)] * len(drops)
        if spec.bs_count or spec.ue_count or spec.skipped:
            H = np.concatenate([file.read(drop, 1, *pick) for drop, pick in zip(stored, picks, strict=True)])
        else:
            H = file.read(drops.start, len(drops))
    if spec.time_ues and file.band > 1:
        H = timed(H.reshape(len(drops), file.band, *H.shape[1:]), file.mirrored).reshape(H.shape)
    if spec.bs_count or spec.ue_count or spec.bs_indices or spec.ue_indices:
        bs, ues = zip(*picks, strict=True)
        picked |= {"picked_bs": np.array(bs, float), "picked_ues": np.array(ues, float)}
    return H, picked


def try_drawing(file: FileChannels, stored_drops: Indices) -> None:
    """Refuse before a run, and not in it, counts of BSs that seldom reach the count of UEs."""
    if file.spec.bs_count and file.spec.ue_count:
        for drop, stored_drop in enumerate(stored_drops[:_TRIAL_DROPS].tolist()):
            _draw(file, Streams(b"trial"), drop, stored_drop, _TRIAL_ATTEMPTS)


def _draw(
    file: FileChannels, streams: Streams, drop: int, stored_drop: int, attempts: int
) -> tuple[Indices, Indices]:
    """BSs that have a link, and then UEs that have a link to one of them.

    The first linked nodes of a random order are a uniform draw from all linked ones, and finding them
    reads little of the file.
    """
    spec = file.spec
    most_links = max(1, _LOOK_ENTRIES // (file.band * file.bs_antennas * file.ue_antennas))

    def links(bs: Indices, ues: Indices) -> Flags:
        linked: Flags = link_gains(file.read(stored_drop, 1, bs, ues)).max(axis=0) > 0
        return linked

    for attempt in range(attempts if spec.bs_count and spec.ue_count else 1):
        bs = file.bs_indices
        ues = file.ue_indices
        if spec.bs_count:
            order = streams.stream(drop, "pick", "bs", attempt).permutation(bs)
            bs = _first_linked(order, spec.bs_count, ues, links, most_links)
            if len(bs) < spec.bs_count:
                break
        if spec.ue_count:
            order = streams.stream(drop, "pick", "ues", attempt).permutation(ues)
            ues = _first_linked(order, spec.ue_count, bs, lambda k, b: links(b, k).T, most_links)
        if len(ues) >= spec.ue_count:
            return bs, ues
    raise BadInput(
        f"channel.file {spec.path}: in its drop {stored_drop}, no draw found enough BSs and UEs with links "
        "between them. Pick fewer UEs, or more BSs, or list the BSs."
    )


def _first_linked(
    order: Indices, count: int, others: Indices, links: Callable[[Indices, Indices], Flags], most_links: int
) -> Indices:
    """The first `count` nodes in `order` that have a link to one of `others`, or all if there are fewer."""
    found = order[:0]
    start = 0
    while len(found) < count and start < len(order):
        wanted = max(count - len(found), start // 2)  # more at a time, where links are rare
        candidates = order[start : start + min(wanted, _MOST_CANDIDATES, most_links)]
        start += len(candidates)
        linked = np.zeros(len(candidates), bool)
        looked = 0
        while looked < len(others) and (open_ := np.flatnonzero(~linked)).size:
            step = min(max(64, looked), most_links // len(open_))
            linked[open_] = links(candidates[open_], others[looked : looked + step]).any(axis=1)
            looked += step
        found = np.concatenate([found, candidates[linked]])
    return found[:count]
