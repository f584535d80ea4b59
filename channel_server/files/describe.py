"""What the rest of Airbed may learn of the air's file: its sizes, a survey of its links, and its digest.

The survey is one pass over the whole file, which so checks every value, and notes what looks like a mistake.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Flags, Real
from airlink.channel_file import ChannelFile, Doubt, PilotSurvey, SetupSurvey, Survey
from airlink.entropy import Streams
from airlink.errors import BadInput
from airlink.wire.control import Description
from channel_server.files.band import BandTally, DelayTally
from channel_server.files.channels import FileChannels, link_gains, try_drawing
from channel_server.files.dead_subcarriers import dead_subcarriers
from channel_server.files.formats.opening import open_file, reading
from channel_server.files.formats.stored import Stored
from channel_server.files.late_paths import leaked_share
from channel_server.files.layouts.layout import DROP_AXES
from channel_server.files.setups.arrays import OWN
from channel_server.files.setups.reading import FileSetups

_BINS_PER_DB = 50
_SPAN_DB = 400  # the median is found among gains from this far below 1 to this far above
_ONE_DB = 10**0.1 * (1 + 1e-12)
_MOST_SKIPPED = 100_000  # the air's settings list them
_DRAWS = 200  # of BSs, for the typical gain under a count of them
_UES_OF_A_DRAW = 16


def describe(spec: ChannelFile) -> Description:
    """Raises BadInput for a file that cannot run."""
    with (FileSetups if spec.setups else FileChannels).unchanged(spec) as (file, stamp):
        found = _of_setups(file) if isinstance(file, FileSetups) else _of_channels(file)
        return replace(found, digest=file.digest(), stamp=stamp)


def arrays_in(path: Path) -> dict[str, Stored]:
    """The names, shapes and kinds of what a file holds, with no attempt to read it."""
    with ExitStack() as cleanup, reading(path):
        return open_file(path, cleanup).arrays


def holds_setups(path: Path) -> bool:
    """Whether a file has gains or covariances under their names, and nothing that is likelier channels."""
    arrays = arrays_in(path)
    others = (array for name, array in arrays.items() if name not in OWN.arrays)
    return ("gain_db" in arrays or "R" in arrays) and not any(array.kind == "complex" for array in others)


class _GainTally:
    """The sum, extremes and median of any number of links' gains, in bounded memory."""

    def __init__(self) -> None:
        self.total = 0.0
        self.empty = 0  # links with no gain, which count in none of the others
        self.weakest = math.inf
        self.strongest = 0.0
        self._counts = np.zeros(2 * _SPAN_DB * _BINS_PER_DB + 1, np.int64)
        self._sums = np.zeros(len(self._counts))

    def add(self, gains: Real) -> None:
        found = gains[gains > 0]
        self.total += float(found.sum())
        self.empty += gains.size - found.size
        self.weakest = float(found.min(initial=self.weakest))
        self.strongest = float(found.max(initial=self.strongest))
        decibels = np.clip(10 * np.log10(found), -_SPAN_DB, _SPAN_DB)
        bins = np.rint((decibels + _SPAN_DB) * _BINS_PER_DB).astype(np.intp)
        np.add.at(self._counts, bins, 1)
        np.add.at(self._sums, bins, found)

    def median(self) -> float:
        """A gain stands for the mean of its bin, so this is exact unless others lie that close to it."""
        cumulative = self._counts.cumsum()
        middle = np.searchsorted(cumulative, [(cumulative[-1] + 1) // 2, cumulative[-1] // 2 + 1])
        return float(np.mean(self._sums[middle] / self._counts[middle]))


class _Census:
    """A count of a channel file's links: their gains, and which are empty."""

    def __init__(self, file: FileChannels) -> None:
        grid = file.grid
        drops = (*grid[:-1], grid[-1] // file.band)
        self.gains = _GainTally()
        self.ue_gains = _GainTally()  # each UE's in each drop, summed over the BSs
        self.band = BandTally(file.band)
        self.delays = DelayTally(file.ues, file.mirrored, file.spec.time_ues)
        self.links = np.zeros(grid, np.int64)  # at each place of [drop, time, subcarrier]
        self.bs_linked = np.zeros((*drops, file.bs), bool)
        self.ue_linked = np.zeros((*drops, file.ues), bool)
        self.gaps_in_band = False  # a link is zero on a stretch of its band. A lone zero may be a null.
        heard = np.zeros(())
        for (*places, bs, ues), H in file.boxes():
            gains = link_gains(H)
            linked = gains > 0
            self.links[*places] += linked.sum(axis=(-2, -1))
            if file.band > 1:
                self.band.add(H)
                self.delays.add(H, ues, last_bs=bs.stop >= file.bs)
                stretches = ~(linked | np.roll(linked, 1, axis=-3)).all(axis=-3)
                self.gaps_in_band |= bool((stretches & linked.any(axis=-3)).any())
                gains = gains.mean(axis=-3, keepdims=True)
                linked = gains > 0
            self.bs_linked[*places, bs] |= linked.any(axis=-1)
            self.ue_linked[*places, ues] |= linked.any(axis=-2)
            self.gains.add(gains)
            heard = heard + gains.sum(axis=-2)
            if bs.stop >= file.bs:
                self.ue_gains.add(heard)
                heard = np.zeros(())


def _of_channels(file: FileChannels) -> Description:
    spec = file.spec
    file.verify()
    with np.errstate(over="ignore", invalid="ignore"):
        dead = dead_subcarriers(file)
        if dead and dead.name is None:
            raise BadInput(dead.text)
        census = _Census(file)
    gains = census.gains
    with file.refusals():
        if gains.total == 0:
            picked = " that is picked" if spec.bs_indices or spec.ue_indices else ""
            raise BadInput(
                f"every channel{picked} is zero, so no UE can be served. "
                "Check variable and index, and how the file was made."
            )
        if not math.isfinite(gains.total):
            raise BadInput("the values are too large to square. Mend the file.")
    bs = census.bs_linked.reshape(file.drops, file.bs)
    ues = census.ue_linked.reshape(file.drops, file.ues)
    drawn_gains = _drawn_gains(file, bs, ues)
    filled = bs.sum(axis=1) > 0
    kept = np.flatnonzero(filled) if spec.skip_empty_drops else np.arange(file.drops)
    skipped = np.flatnonzero(~filled).tolist() if spec.skip_empty_drops else []
    if len(skipped) > _MOST_SKIPPED:
        raise BadInput(
            f"channel.file has {len(skipped)} empty drops, and channel.skip_empty_drops skips at most "
            f"{_MOST_SKIPPED}. Take them out of the file."
        )
    if skipped:
        bs, ues, filled = bs[kept], ues[kept], filled[kept]
    heard_bs = int(bs.any(axis=0).sum())
    heard_ues = int(ues.any(axis=0).sum())
    enough = (bs.sum(axis=1) >= spec.bs_count) & (ues.sum(axis=1) >= spec.ue_count)
    survey = Survey(
        bs=file.bs,
        ues=file.ues,
        weakest_gain=gains.weakest,
        median_gain=gains.median(),
        strongest_gain=gains.strongest,
        empty_links=gains.empty - len(skipped) * file.bs * file.ues,
        empty_drops=int((~filled).sum()),
        empty_bs=file.bs - heard_bs,
        empty_ues=file.ues - heard_ues,
        bs_gaps=int(filled.sum() * heard_bs - bs.sum()),
        ue_gaps=int(filled.sum() * heard_ues - ues.sum()),
        filled_drops=_leading(filled),
        usable_drops=_leading(enough),
        unlisted_bs=len(file.layout.used["bs"]) - file.bs,
        unlisted_ues=len(file.layout.used["ue"]) - file.ues,
        scenes=len(np.unique(kept // (file.drops // file.scenes))),
        skipped=tuple(skipped),
        doubts=tuple(_channel_doubts(file, census, dead)),
        question=file.reading.question,
        other_files=tuple(map(str, file.other_files)),
        mean_delay=census.delays.mean_delay(),
        leaked_share=leaked_share(file),
        offsets=tuple(census.delays.offsets(file.ue_indices.tolist())),
    )
    try_drawing(file, kept[: survey.usable_drops])
    # The mean over drops and UEs of a UE's gains, summed over the BSs, with the counts that are drawn.
    share = spec.bs_count / bs.sum(axis=1)[filled].mean() if spec.bs_count else 1
    mean_gain = float(gains.total * share / (np.count_nonzero(ues) if spec.ue_count else ues.size))
    sizes = (spec.bs_count or file.bs, spec.ue_count or file.ues, file.bs_antennas, file.ue_antennas)
    typical_gain = (drawn_gains if drawn_gains.total else census.ue_gains).median()
    return Description(len(kept), *sizes, mean_gain, typical_gain, survey=survey)


def _drawn_gains(file: FileChannels, bs_linked: Flags, ue_linked: Flags) -> _GainTally:
    """A sample of UEs' gains, summed over as many BSs as a count draws. It is empty if all BSs serve.

    A share of the sum over all BSs would be far too high, since a UE's nearest BS is seldom drawn.
    """
    count = file.spec.bs_count
    gains = _GainTally()
    drops = np.flatnonzero(bs_linked.sum(axis=1) >= count)
    if 0 < count < file.bs and drops.size:
        rng = Streams(b"survey").stream(0, "typical")
        for drop in drops[np.arange(_DRAWS) * len(drops) // _DRAWS].tolist():
            bs = rng.choice(file.bs_indices[bs_linked[drop]], count, replace=False)
            ues = file.ue_indices[ue_linked[drop]]
            ues = rng.choice(ues, min(len(ues), _UES_OF_A_DRAW), replace=False)
            gains.add(link_gains(file.read(drop, 1, bs, ues)).mean(axis=0).sum(axis=0))
    return gains


def _leading(flags: Flags) -> int:
    """How many are true before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())


def _channel_doubts(file: FileChannels, census: _Census, dead: Doubt | None) -> Iterator[Doubt]:
    yield from file.reading.doubts
    for axis, text in file.reading.if_padded.items():
        if np.diff(census.links, axis=DROP_AXES.index(axis)).any():
            yield Doubt("paths", text)
    if dead:
        yield dead
    elif census.gaps_in_band:
        yield Doubt(
            "gaps",
            "Some links in channel.file are zero on only some of their subcarriers, which would count in the "
            "mean over the band. List those subcarriers in channel.skip_subcarriers.",
        )
    if (at := census.band.jump()) is not None:
        yield Doubt("order", _of_order(file, at))


def _of_order(file: FileChannels, at: int) -> str:
    """`at` is the place in the band after which the response jumps."""
    reordered = file.spec.subcarrier_order == "fft"
    before, after = file.subcarriers[at : at + 2].tolist()
    if reordered and after == 0:
        remedy = "So the file is not in an FFT's order. Remove channel.subcarrier_order."
    elif not reordered and before == (file.held - 1) // 2:
        remedy = 'So its subcarriers are in an FFT\'s order. Set channel.subcarrier_order = "fft".'
    else:
        remedy = "So its subcarriers are out of order, and not as an FFT's are. Save them in rising order."
    return (
        f"The response in channel.file{', once it is reordered,' if reordered else ''} jumps between "
        f"subcarriers {before} and {after}, and is smooth from the last to the first. {remedy}"
    )


def _of_setups(file: FileSetups) -> Description:
    gains, ue_gains = _GainTally(), _GainTally()
    unlinked, unserved = np.zeros((2, file.setups, file.ues), bool)
    pilots = np.zeros((file.setups, file.ues), np.uint16)  # a higher one is refused
    serving: set[int] = set()
    factors: set[float] = set()  # the extremes of each piece
    for setups, arrays in file.scan():
        gains.add(arrays["gain"])
        heard = arrays["gain"].sum(axis=1)
        ue_gains.add(heard)
        unlinked[setups] = heard == 0
        pilots[setups] = arrays.get("pilot", 0)
        if "serves" in arrays:
            unserved[setups] = (heard > 0) & ((arrays["gain"] * arrays["serves"]).sum(axis=1) == 0)
            serving.update(np.unique(arrays["serves"].sum(axis=1)).tolist())
        if "rician_k" in arrays:
            factors |= {float(arrays["rician_k"].min()), float(arrays["rician_k"].max())}
    with file.refusals():
        _check_gains(file, gains)
    unread, seems_meant = file.unread
    doubts = [Doubt("unread", unread)] if seems_meant else []
    if len(factors) > 1 and min(factors) == 1:
        text = (
            "The least rician_k_db in channel.setups is exactly 0, so the K-factors may be linear, and not "
            "in dB. At 0 dB half of a link's gain is in its line of sight. A link with none has -inf."
        )
        doubts.append(Doubt("rician", text))
    filled = unlinked.sum(axis=1) < file.ues
    survey = SetupSurvey(
        arrays=tuple(file.arrays),
        readings={array.name: str(array) for array in file.arrays.values()},
        weakest_gain=gains.weakest,
        median_gain=gains.median(),
        strongest_gain=gains.strongest,
        empty_links=gains.empty,
        unlinked_cases=int(unlinked.sum()),
        first_unlinked=_first(unlinked),
        unserved_cases=int(unserved.sum()),
        first_unserved=_first(unserved),
        serving_bs=(min(serving, default=0), max(serving, default=0)),
        pilots=_of_pilots(file, pilots) if "pilot" in file.arrays else None,
        empty_drops=int((~filled).sum()),
        filled_drops=_leading(filled),
        doubts=tuple(doubts),
        notes=(unread,) if unread and not seems_meant else (),
        other_files=tuple(map(str, file.other_files)),
    )
    mean_gain = gains.total / (file.setups * file.ues)
    sizes = (file.setups, file.bs, file.ues, file.bs_antennas, 0)
    return Description(*sizes, mean_gain, ue_gains.median(), setups=survey)


def _of_pilots(file: FileSetups, pilots: NDArray[np.uint16]) -> PilotSurvey:
    entry = file.arrays["pilot"].entry
    highest = int(pilots.max())
    highest_entry = f"{entry(*_first(pilots == highest))} = {highest + file.convention.first_pilot}"
    ordered = np.sort(pilots, axis=1)
    repeats = ordered[:, 1:] == ordered[:, :-1]
    shared_entries = ""
    if repeats.any():
        setup, rank = _first(repeats)
        sharing = np.flatnonzero(pilots[setup] == ordered[setup, rank])[:2].tolist()
        shared_entries = " and ".join(entry(setup, ue) for ue in sharing)
    return PilotSurvey(int(pilots.min()), highest, highest_entry, shared_entries)


def _first(cases: Flags) -> tuple[int, int]:
    """The first place of [set-up, ue] that is true, or else (0, 0)."""
    return divmod(int(cases.argmax()), len(cases[0]))


def _check_gains(file: FileSetups, gains: _GainTally) -> None:
    role, array = next(iter(file.arrays.items()))
    if not gains.total:
        raise BadInput(f"{array.name} gives no link any gain, so no UE can be served.")
    if role == "gain_db" and not gains.empty and gains.weakest >= 1 and 1 < gains.strongest <= _ONE_DB:
        raise BadInput(
            f"every value of {array.name} lies between 0 and 1, so the gains look linear, and not in dB. "
            "Save 10*log10 of them."
        )
