"""The schedule as a table: which phases run in which order, whatever the scheme."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airlink.arrays import Flags, Real, ratio
from airlink.names import BS, UE
from airlink.wire.messages import DATA, DATA_REPORT, DOWNLINK, FEEDBACK, UPLINK, UPLINK_DATA
from nodes.scheme import Phase

REPORT = Phase("report", FEEDBACK, UE)
_LARGEST_BETA = 1e200  # a report next to zero must not make it infinite
_FINEST_STEP_DB = 1e-9  # a finer grid is lost in the logarithm's rounding


class Step(NamedTuple):
    phase: Phase
    score: bool = False  # the UEs feed back v, and the air scores this iteration
    scaled: bool = False  # it carries β


def data_steps(uplink: bool) -> list[Step]:
    """What follows training in a run that sends test symbols."""
    downlink = [Step(Phase(DATA, DOWNLINK, BS)), Step(Phase(DATA_REPORT, FEEDBACK, UE), score=True)]
    return [*downlink, Step(Phase(UPLINK_DATA, UPLINK, UE), score=True)] if uplink else downlink


@dataclass(frozen=True)
class Scaling:
    """How β is chosen: a fixed number, or ρ_UE over a percentile of what the UEs report."""

    fixed: float | None = None
    percentile: float = 100.0
    step_db: float = 0.0  # a β from reports is rounded down to this grid, unless it is 0

    def beta(self, ue_power: float, drops: int, reports: Real | None, reported: Flags | None) -> Real:
        """β [drop] for one uplink phase, from the reports [drop, ue] of the UEs that `reported`.

        That is [drop or 1, ue]. In a drop with no report nobody will send, and β is 1.
        """
        if self.fixed is not None:
            return np.full(drops, self.fixed)
        if reports is None or reported is None:
            return np.ones(drops)
        ordered = np.sort(np.where(reported, reports, np.inf), axis=1)
        counts = np.broadcast_to(reported, reports.shape).sum(axis=1)
        needed = np.zeros(drops)
        for count in set(counts.tolist()) - {0}:
            alike = counts == count
            needed[alike] = np.percentile(ordered[alike, :count], self.percentile, axis=1)
        with np.errstate(over="ignore"):
            exact = ratio(ue_power, needed, 1.0)
        return self._round_down(np.minimum(exact, _LARGEST_BETA))

    def _round_down(self, beta: Real) -> Real:
        """To a whole number of steps from 0 dB. No other digit of β is left in the result."""
        if self.step_db < _FINEST_STEP_DB:
            return beta
        nearest = np.round(10 * np.log10(beta) / self.step_db)
        steps = nearest - (10 ** (nearest * self.step_db / 10) > beta)
        rounded: Real = 10 ** (steps * self.step_db / 10)
        return rounded


@dataclass(frozen=True)
class Schedule:
    """Iteration i sends a DL with W after i updates and is scored; the last one ends there."""

    start: tuple[Phase, ...]
    iteration: tuple[Phase, ...]
    iterations: int
    scaling: Scaling
    planning: tuple[Phase, ...] = ()  # once for each set-up, before its first batch

    @property
    def uplinks(self) -> list[str]:
        """The phases that have a β."""
        return [phase.name for phase in self.iteration if phase.kind == UPLINK]

    @property
    def radio(self) -> list[Phase]:
        """The training phases that use the air."""
        return [phase for phase in (*self.start, *self.iteration) if phase.kind in (DOWNLINK, UPLINK)]

    @property
    def scored_in_uplink(self) -> bool:
        """Whether v travels with an uplink that follows the DL, which saves a round of messages."""
        return self.scaling.fixed is not None and any(phase.kind == UPLINK for phase in self.iteration[1:2])

    def steps(self, iteration: int) -> Iterator[Step]:
        if iteration == 0:
            yield from map(Step, self.start)
        downlink, *rest = self.iteration
        yield Step(downlink)
        rest = rest if iteration < self.iterations else []
        apart = not (rest and self.scored_in_uplink)
        if apart:
            yield Step(REPORT, score=True)
        for place, phase in enumerate(rest):
            yield Step(phase, score=place == 0 and not apart, scaled=phase.kind == UPLINK)
