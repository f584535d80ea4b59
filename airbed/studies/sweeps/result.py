"""What a study keeps of a point's drops."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from airbed.results.intervals import Estimate, estimate
from airlink.arrays import Real
from airlink.names import BS, UE
from airlink.scores import RATES, SCORES, ByIteration, Score
from orchestrator.faults.effects import fault_had_effect
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult


@dataclass(frozen=True)
class Result:
    """Each array has a leading axis of drops. A point's file has `scores` beside the others."""

    scores: dict[str, Real]  # as `_condensed` gives them
    last_iteration: Real
    backhaul_bytes: Real
    planning_bytes: Real  # of the drop's set-up
    uplink_over_limit: Real  # the share of UEs whose x was over the limit
    ue_transmissions: Real
    ue_over_limit: Real
    bs_transmissions: Real
    bs_over_limit: Real
    degraded: Real  # 1 where a node missed a phase in the drop
    felt: Real  # [drop, fault]: 1 where the fault caused a miss in the drop's batch

    @classmethod
    def of(cls, plan: Plan, part: BatchResult) -> Self:
        arrays = part.arrays
        counts = {
            f"{role}_{name}": arrays[name][:, [phase.sender == role for phase in plan.schedule.radio]].sum(1)
            for role in (UE, BS)
            for name in ("transmissions", "over_limit")
        }
        return cls(
            scores=dict(_condensed(arrays)),
            last_iteration=arrays["last_iteration"],
            backhaul_bytes=arrays["backhaul_bytes"],
            planning_bytes=arrays.get("planning_bytes", np.zeros(len(part.drops))),
            uplink_over_limit=arrays.get("uplink_over_limit", np.zeros((len(part.drops), 1))).mean(axis=1),
            degraded=np.array([float(drop in part.degraded_drops) for drop in part.drops]),
            felt=np.tile(np.array(fault_had_effect(plan, part.incidents), float), (len(part.drops), 1)),
            **counts,
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Real]) -> Self:
        """Raises KeyError if one is missing that every point has."""
        counts = {one.name: arrays[one.name] for one in fields(cls) if one.name != "scores"}
        scores = {
            name: arrays[name] for name in (_curves(RATES), _by_ue(RATES), *arrays) if name not in counts
        }
        return cls(scores, **counts)

    @classmethod
    def joined(cls, results: Sequence[Self]) -> Self:
        parts = [result.arrays for result in results]
        return cls.from_arrays({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def first(self, drops: int) -> Self:
        return self.from_arrays({name: array[:drops] for name, array in self.arrays.items()})

    @property
    def arrays(self) -> dict[str, Real]:
        return self.scores | {name: array for name, array in vars(self).items() if name != "scores"}

    @property
    def drops(self) -> int:
        return len(self.last_iteration)

    @property
    def sum_rates(self) -> Real:
        """[drop, iteration], in bps/Hz."""
        return self.scores[_curves(RATES)]

    @property
    def ue_rates(self) -> Real:
        """[drop, ue], after the last iteration."""
        return self.scores[_by_ue(RATES)]

    def curves(self, score: Score) -> Real | None:
        """Its total over the UEs, [drop, iteration], if the point has that."""
        return self.scores.get(_curves(score))

    def by_ue(self, score: Score) -> Real | None:
        """[drop, ue], after the last iteration, if the point has that."""
        return self.scores.get(_by_ue(score))

    def total(self, score: Score, realisations: int) -> Estimate | None:
        """Its total over the UEs at the end of training. None if the point does not have it."""
        drops = np.arange(self.drops)
        if (curves := self.curves(score)) is not None:
            return estimate(curves[:, -1], drops // realisations)
        if score.kept_as in self.scores:
            return estimate(score.totals(score.gather(self.scores[score.kept_as], drops, realisations)))
        return None

    def share_over_limit(self, role: str) -> float:
        over, sent = (self.arrays[f"{role}_{name}"].sum() for name in ("over_limit", "transmissions"))
        return float(max(over / max(sent, 1), self.uplink_over_limit.mean() if role == UE else 0))


def _curves(score: Score) -> str:
    return f"{score.total}s"


def _by_ue(score: Score) -> str:
    return f"ue_{score.name}"


def _condensed(arrays: Mapping[str, Real]) -> Iterator[tuple[str, Real]]:
    """Of each score in a batch: each iteration's total and each UE's last value, or the terms."""
    for score in SCORES:
        if (kept := arrays.get(score.kept_as)) is None:
            continue
        if isinstance(score.gathering, ByIteration):
            yield _curves(score), score.over_ues(kept, axis=-1)
            yield _by_ue(score), score.final(kept).copy()
        else:
            yield score.kept_as, kept
