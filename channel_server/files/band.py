"""How a file's response changes from each subcarrier to the next, which shows their order and the delays."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, energy, ratio
from airlink.channel_file import TimingOffset
from channel_server.files.ue_timing import first_path, lags

_FEWEST = 4  # subcarriers in which a jump can be told from a step
_CHANCE = 1e-7  # that noise on a single antenna shows a jump. More antennas and links only lower it.
_LEAST_RATIO = 5.0  # in power. Leaving out the subcarrier at DC makes one step 4 times the others.
_ROUNDING = 1e-6  # of a subcarrier's power
_DEVIATIONS = 5  # by which the turns must agree beyond chance
_NOISE_CHANCE = 1e-12  # that noise is taken for a UE's delay. A file may have millions of UEs and drops.
# A UE is early only if a strong path is, as a weak one may be noise or a very late one of the symbol before.
# It is late only if even a faint path is. Both are shares of the strongest path's power.
_STRONG, _FAINT = 0.3, 3e-4
_RARE = 0.005  # of all UEs in all drops. So few may seem off by chance, and hardly move a mean rate.
_BINS = 8192  # in a symbol
_NAMED = 6  # UEs that are early, and as many that are late


class BandTally:
    """Sums over any number of links, in which each counts by its power."""

    def __init__(self, subcarriers: int) -> None:
        self._power = 0.0
        self._steps = np.zeros(subcarriers)  # the power of the change from n to n + 1, and from the last to 0

    def add(self, H: Complex) -> None:
        """H[drop, time, subcarrier, bs, ue, bs_ant, ue_ant], with whole bands."""
        F = len(self._steps)
        following = np.roll(H, -1, axis=2)
        turns = np.einsum("...mn,...mn->...", following, H.conj())[:, :, :-1]
        self._power += float(energy(H).sum())
        # A link's mean delay turns every step alike, and would hide a jump. So it is taken out.
        middle = [F // 2 - 1, (F - 1) // 2]
        usual = np.delete(turns, middle, axis=2).sum(axis=2, keepdims=True)
        turn = np.exp(1j * np.angle(usual))[..., None, None]
        steps = energy(following - turn * H)
        without_dc = energy(following[:, :, middle] - turn**2 * H[:, :, middle])
        steps[:, :, middle] = np.minimum(steps[:, :, middle], without_dc)
        self._steps += steps.sum(axis=(0, 1, 3, 4))

    def jump(self) -> int | None:
        """The subcarrier after which the response jumps, if it is smooth elsewhere and from end to start.

        That is a band whose halves have changed places. A spike or a null makes two jumps, and is not one.
        """
        F = len(self._steps)
        at = int(self._steps.argmax())
        if F < _FEWEST or at == F - 1:
            return None
        usual = max(np.delete(self._steps, at).max(), _ROUNDING * self._power / F)
        if not self._steps[at] > _LEAST_RATIO * usual:
            return None
        # The chance that one of F exponential draws is this many times the largest of the rest. The turn that
        # was taken out costs one of them.
        others = np.arange(1, F - 1)
        chance = F * np.prod(others / (others + self._steps[at] / usual))
        return at if chance < _CHANCE else None


class DelayTally:
    """The mean delay of any number of links, and each UE's first path. Delays are in OFDM symbols.

    With `time_ues`, they are those that are left once each UE is timed.
    """

    def __init__(self, ues: int, mirrored: bool, time_ues: bool) -> None:
        self._mirrored = mirrored
        self._time_ues = time_ues
        self._power = 0.0
        self._turn = 0j  # Σ h(n + 1) h(n)*
        self._turns_squared = 0.0
        self._furthest = np.zeros((2, 2, ues))  # [before or after 0, cautious or best estimate, ue]
        self._counts = np.zeros((2, _BINS // 2 + 1), np.int64)  # of the cautious estimates on each side
        self._sums: list[NDArray[Any]] = []  # over the BSs so far, for each UE of the present box

    def add(self, H: Complex, ues: slice, last_bs: bool) -> None:
        """H[drop, time, subcarrier, bs, ue, bs_ant, ue_ant]. A UE's BSs may take several calls in a row."""
        H = H.conj() if self._mirrored else H
        turns = np.einsum("...mn,...mn->...", H[:, :, 1:], H[:, :, :-1].conj())
        self._turns_squared += float((np.abs(turns) ** 2).sum())
        powers = energy(H).sum(axis=2)
        sums = [lags(H), turns.sum(axis=(2, 3)), powers.sum(axis=2), (powers**2).sum(axis=2)]
        self._sums = list(map(np.add, sums, self._sums)) if self._sums else sums
        if last_bs:
            self._add_ues(ues, *self._sums)
            self._sums = []

    def _add_ues(self, ues: slice, correlation: Complex, turn: Complex, power: Real, squares: Real) -> None:
        first = first_path(correlation)
        self._power += float(power.sum())
        if self._time_ues:
            self._turn += complex((turn * np.exp(2j * np.pi * first)).sum())
            return
        self._turn += complex(turn.sum())
        F = correlation.shape[-1]
        alike = np.minimum(ratio(np.abs(turn), power * (F - 1) / F), 1)  # neighbouring subcarriers
        draws = (F - 2) * ratio(power**2, squares)
        clear = (alike > 0.5) & ((1 - alike**2) ** draws < _NOISE_CHANCE)
        early, late = first_path(correlation, _STRONG), first_path(correlation, _FAINT)
        found = np.where(clear, np.array([[-early, -first], [late, first]]), 0).clip(0)
        self._furthest[..., ues] = np.maximum(self._furthest[..., ues], found.max(axis=(2, 3)))
        for counts, (cautious, _) in zip(self._counts, found, strict=True):
            np.add.at(counts, np.ceil(_BINS * cautious[clear]).astype(np.intp), 1)

    def mean_delay(self) -> float:
        """Of the uplink, from −½ to ½. It is 0 if neighbouring subcarriers have too little in common."""
        if abs(self._turn) <= max(self._power / 2, _DEVIATIONS * math.sqrt(self._turns_squared)):
            return 0.0
        return float(np.angle(self._turn)) / (2 * math.pi) * (1 if self._mirrored else -1)

    def offsets(self, places: list[int]) -> Iterator[TimingOffset]:
        """For UEs with these places in the file."""
        for sign, (cautious, best), counts in zip((-1, 1), self._furthest, self._counts, strict=True):
            common = np.searchsorted(counts.cumsum(), (1 - _RARE) * counts.sum()) / _BINS
            for ue in np.argsort(-cautious, kind="stable")[: min(_NAMED, np.count_nonzero(cautious))]:
                delay = max(best[ue], cautious[ue])
                yield TimingOffset(places[ue], sign * float(delay), sign * float(min(cautious[ue], common)))
