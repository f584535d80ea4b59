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
from airlink.channel_file import ChannelFile, PilotSurvey, SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.wire.control import Description
from channel_server.files.channels import FileChannels, link_gains, try_drawing
from channel_server.files.formats.opening import open_file, reading
from channel_server.files.formats.stored import Stored
from channel_server.files.late_paths import leaked_share
from channel_server.files.layouts.layout import DROP_AXES
from channel_server.files.setups.arrays import OWN
from channel_server.files.setups.reading import FileSetups

_BINS_PER_DB = 10
_SPAN_DB = 400  # the median is found among gains from this far below 1 to this far above
_ONE_DB = 10**0.1 * (1 + 1e-12)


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
        self._histogram = np.zeros(2 * _SPAN_DB * _BINS_PER_DB + 1, np.int64)

    def add(self, gains: Real) -> None:
        found = gains[gains > 0]
        self.total += float(found.sum())
        self.empty += gains.size - found.size
        self.weakest = float(found.min(initial=self.weakest))
        self.strongest = float(found.max(initial=self.strongest))
        bins = np.rint((np.clip(10 * np.log10(found), -_SPAN_DB, _SPAN_DB) + _SPAN_DB) * _BINS_PER_DB)
        self._histogram += np.bincount(bins.astype(np.intp), minlength=len(self._histogram))

    def median(self) -> float:
        cumulative = self._histogram.cumsum()
        middle = int(np.searchsorted(cumulative, cumulative[-1] / 2))
        median: float = 10 ** ((middle / _BINS_PER_DB - _SPAN_DB) / 10)
        return min(max(median, self.weakest), self.strongest)


class _Census:
    """A count of a channel file's links: their gains, and which are empty."""

    def __init__(self, file: FileChannels) -> None:
        grid = file.layout.grid
        drops = (*grid[:-1], grid[-1] // file.band)
        self.gains = _GainTally()
        self.links = np.zeros(grid, np.int64)  # at each place of [drop, time, subcarrier]
        self.bs_linked = np.zeros((*drops, file.bs), bool)
        self.ue_linked = np.zeros((*drops, file.ues), bool)
        self.gaps_in_band = False  # a link is zero on some of a drop's subcarriers only
        self.turn = 0j  # Σ h(n + 1) h(n)*, from one subcarrier of a band to the next
        for (*places, bs, ues), H in file.boxes():
            gains = link_gains(H)
            linked = gains > 0
            self.links[*places] += linked.sum(axis=(-2, -1))
            if file.band > 1:
                self.turn += complex(np.vdot(H[:, :, :-1], H[:, :, 1:]))
                self.gaps_in_band |= bool((linked.any(axis=-3) != linked.all(axis=-3)).any())
                gains = gains.mean(axis=-3, keepdims=True)
                linked = gains > 0
            self.bs_linked[*places, bs] |= linked.any(axis=-1)
            self.ue_linked[*places, ues] |= linked.any(axis=-2)
            self.gains.add(gains)


def _of_channels(file: FileChannels) -> Description:
    spec = file.spec
    file.verify()
    with np.errstate(over="ignore"):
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
    filled = bs.any(axis=1)
    heard_bs = int(bs.any(axis=0).sum())
    heard_ues = int(ues.any(axis=0).sum())
    enough = (bs.sum(axis=1) >= spec.bs_count) & (ues.sum(axis=1) >= spec.ue_count)
    survey = Survey(
        bs=file.bs,
        ues=file.ues,
        weakest_gain=gains.weakest,
        median_gain=gains.median(),
        strongest_gain=gains.strongest,
        empty_links=gains.empty,
        empty_drops=int((~filled).sum()),
        empty_bs=file.bs - heard_bs,
        empty_ues=file.ues - heard_ues,
        bs_gaps=int(filled.sum() * heard_bs - bs.sum()),
        ue_gaps=int(filled.sum() * heard_ues - ues.sum()),
        filled_drops=file.drops if filled.all() else int(filled.argmin()),
        usable_drops=file.drops if enough.all() else int(enough.argmin()),
        unlisted_bs=len(file.layout.used["bs"]) - file.bs,
        unlisted_ues=len(file.layout.used["ue"]) - file.ues,
        doubts=tuple(_channel_doubts(file, census)),
        question=file.reading.question,
        other_files=tuple(map(str, file.other_files)),
        mean_delay=-float(np.angle(census.turn)) / (2 * math.pi),
        leaked_share=leaked_share(file),
    )
    try_drawing(file, survey.usable_drops)
    # The mean over drops and UEs of a UE's gains, summed over the BSs, with the counts that are drawn.
    share = spec.bs_count / bs.sum(axis=1)[filled].mean() if spec.bs_count else 1
    mean_gain = float(gains.total * share / (np.count_nonzero(ues) if spec.ue_count else ues.size))
    sizes = (spec.bs_count or file.bs, spec.ue_count or file.ues, file.bs_antennas, file.ue_antennas)
    return Description(file.drops, *sizes, mean_gain, survey=survey)


def _channel_doubts(file: FileChannels, census: _Census) -> Iterator[str]:
    """Warnings that the file may not be what it is read as."""
    yield from file.reading.doubts
    for axis, warning in file.reading.if_padded.items():
        if np.diff(census.links, axis=DROP_AXES.index(axis)).any():
            yield warning
    if census.gaps_in_band:
        yield (
            "Some links in channel.file are zero on only some of their subcarriers. Those still count in the "
            "mean over the band, so leave out any guard subcarriers when you save the file."
        )


def _of_setups(file: FileSetups) -> Description:
    gains = _GainTally()
    unlinked, unserved = np.zeros((2, file.setups, file.ues), bool)
    pilots = np.zeros((file.setups, file.ues), np.uint16)  # a higher one is refused
    serving: set[int] = set()
    factors: set[float] = set()  # the extremes of each piece
    for setups, arrays in file.scan():
        gains.add(arrays["gain"])
        heard = arrays["gain"].sum(axis=1)
        unlinked[setups] = heard == 0
        pilots[setups] = arrays.get("pilot", 0)
        if "serves" in arrays:
            unserved[setups] = (heard > 0) & ((arrays["gain"] * arrays["serves"]).sum(axis=1) == 0)
            serving.update(np.unique(arrays["serves"].sum(axis=1)).tolist())
        if "rician_k" in arrays:
            factors |= {float(arrays["rician_k"].min()), float(arrays["rician_k"].max())}
    with file.refusals():
        _check_gains(file, gains)
    doubts = list(file.doubts)
    if len(factors) > 1 and min(factors) == 1:
        doubts.append(
            "The least rician_k_db in channel.setups is exactly 0, so the K-factors may be linear, and not "
            "in dB. At 0 dB half of a link's gain is in its line of sight. A link with none has -inf."
        )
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
        doubts=tuple(doubts),
        other_files=tuple(map(str, file.other_files)),
    )
    mean_gain = gains.total / (file.setups * file.ues)
    return Description(file.setups, file.bs, file.ues, file.bs_antennas, 0, mean_gain, setups=survey)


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
