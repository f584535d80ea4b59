"""One pass over a file of set-ups: what is in it, and what looks like a mistake."""

import math
from dataclasses import dataclass

import numpy as np

from airlink.arrays import Flags, Real
from airlink.channel_file import PilotSurvey, SetupSurvey
from airlink.errors import BadInput
from channel_server.files.input_file import GainTally
from channel_server.files.setups.arrays import SetupArray
from channel_server.files.setups.reading import FileSetups

_ONE_DB = 10**0.1 * (1 + 1e-12)


@dataclass
class _Cases:
    """The UEs, each in one set-up, of which something is true."""

    count: int = 0
    first: tuple[int, int] = (0, 0)

    def add(self, setups: range, found: Flags) -> None:
        if found.any() and not self.count:
            place, ue = np.argwhere(found)[0].tolist()
            self.first = setups[place], ue
        self.count += int(found.sum())


class _Pilots:
    def __init__(self, array: SetupArray, first_pilot: int) -> None:
        self._array = array
        self._first_pilot = first_pilot
        self._lowest = math.inf
        self._highest = -1
        self._highest_entry = ""
        self._shared_entries = ""

    def add(self, setups: range, pilot: Real) -> None:
        self._lowest = min(self._lowest, float(pilot.min()))
        if pilot.max() > self._highest:
            self._highest = int(pilot.max())
            place, ue = np.argwhere(pilot == self._highest)[0].tolist()
            entry = self._array.entry(setups[place], ue)
            self._highest_entry = f"{entry} = {self._highest + self._first_pilot}"
        ordered = np.sort(pilot, axis=1)
        repeats = np.argwhere(ordered[:, 1:] == ordered[:, :-1])
        if len(repeats) and not self._shared_entries:
            place, rank = repeats[0].tolist()
            sharing = np.flatnonzero(pilot[place] == ordered[place, rank])[:2].tolist()
            self._shared_entries = " and ".join(self._array.entry(setups[place], ue) for ue in sharing)

    def survey(self) -> PilotSurvey:
        return PilotSurvey(int(self._lowest), self._highest, self._highest_entry, self._shared_entries)


def survey_of(file: FileSetups) -> tuple[SetupSurvey, float]:
    """The survey, and the mean over set-ups and UEs of Σ_b δ_bk. Raises BadInput for what cannot run."""
    gains = GainTally()
    unlinked = _Cases()
    unserved = _Cases()
    pilots = _Pilots(file.arrays["pilot"], file.convention.first_pilot) if "pilot" in file.arrays else None
    serving: set[int] = set()
    factors: set[float] = set()  # the extremes of each piece
    for setups, arrays in file.scan():
        gains.add(arrays["gain"])
        heard = arrays["gain"].sum(axis=1)
        unlinked.add(setups, heard == 0)
        if "serves" in arrays:
            unserved.add(setups, (heard > 0) & ((arrays["gain"] * arrays["serves"]).sum(axis=1) == 0))
            serving.update(np.unique(arrays["serves"].sum(axis=1)).tolist())
        if "rician_k" in arrays:
            factors |= {float(arrays["rician_k"].min()), float(arrays["rician_k"].max())}
        if pilots:
            pilots.add(setups, arrays["pilot"])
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
        unlinked_cases=unlinked.count,
        first_unlinked=unlinked.first,
        unserved_cases=unserved.count,
        first_unserved=unserved.first,
        serving_bs=(min(serving, default=0), max(serving, default=0)),
        pilots=pilots.survey() if pilots else None,
        doubts=tuple(doubts),
        other_files=tuple(map(str, file.other_files)),
    )
    return survey, gains.total / (file.setups * file.ues)


def _check_gains(file: FileSetups, gains: GainTally) -> None:
    role, array = next(iter(file.arrays.items()))
    if not gains.total:
        raise BadInput(f"{array.name} gives no link any gain, so no UE can be served.")
    if role == "gain_db" and not gains.empty and gains.weakest >= 1 and 1 < gains.strongest <= _ONE_DB:
        raise BadInput(
            f"every value of {array.name} lies between 0 and 1, so the gains look linear, and not in dB. "
            "Save 10*log10 of them."
        )
