"""How a file's response changes from each subcarrier to the next, which shows their order and the delays."""

import math

import numpy as np

from airlink.arrays import Complex, energy

_FEWEST = 4  # subcarriers in which a jump can be told from a step
_CHANCE = 1e-7  # that noise on a single antenna shows a jump. More antennas and links only lower it.
_LEAST_RATIO = 5.0  # in power. Leaving out the subcarrier at DC makes one step 4 times the others.
_ROUNDING = 1e-6  # of a subcarrier's power
_DEVIATIONS = 5  # by which the turns must agree beyond chance


class BandTally:
    """Sums over any number of links, in which each counts by its power."""

    def __init__(self, subcarriers: int) -> None:
        self._power = 0.0
        self._turn = 0j  # Σ h(n + 1) h(n)*
        self._turns_squared = 0.0
        self._steps = np.zeros(subcarriers)  # the power of the change from n to n + 1, and from the last to 0

    def add(self, H: Complex) -> None:
        """H[drop, time, subcarrier, bs, ue, bs_ant, ue_ant], with whole bands."""
        F = len(self._steps)
        following = np.roll(H, -1, axis=2)
        turns = np.einsum("...mn,...mn->...", following, H.conj())[:, :, :-1]
        self._power += float(energy(H).sum())
        self._turn += complex(turns.sum())
        self._turns_squared += float((np.abs(turns) ** 2).sum())
        # A link's mean delay turns every step alike, and would hide a jump. So it is taken out.
        middle = [F // 2 - 1, (F - 1) // 2]
        usual = np.delete(turns, middle, axis=2).sum(axis=2, keepdims=True)
        turn = np.exp(1j * np.angle(usual))[..., None, None]
        steps = energy(following - turn * H)
        without_dc = energy(following[:, :, middle] - turn**2 * H[:, :, middle])
        steps[:, :, middle] = np.minimum(steps[:, :, middle], without_dc)
        self._steps += steps.sum(axis=(0, 1, 3, 4))

    def mean_delay(self) -> float:
        """In OFDM symbols, from −½ to ½. It is 0 if neighbouring subcarriers have too little in common."""
        if abs(self._turn) <= max(self._power / 2, _DEVIATIONS * math.sqrt(self._turns_squared)):
            return 0.0
        return -float(np.angle(self._turn)) / (2 * math.pi)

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
