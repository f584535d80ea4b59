"""The shares that the map draws, and the report's timeline."""

import numpy as np
import pytest

from airbed.report.chart import extremes
from airlink.wire.control import Carriers, Inspect
from orchestrator.conductor import Conductor
from orchestrator.launchers.memory import Memory
from tests.support import job, same


def test_the_shares_follow_from_the_channel_and_the_design():
    sets = {"network.bs_antennas": [1, 4, 2, 3], "network.ue_streams": [1, 2, 1]}
    plan = job(sets, scheme="ota-residual").plan
    with Memory(plan) as launcher:
        conductor = Conductor(plan, launcher, lambda event: None)
        conductor.start(None)
        conductor.run(range(1))
        carriers = launcher.ask(Inspect(), Carriers)
        assert launcher.ask(Inspect(), Carriers) == Carriers()
        batch = launcher.air._batch
        H, W, v = (batch.board.state(batch.medium)[name][0] for name in ("H", "W", "v"))
    for k, streams in enumerate([[0], [1, 2], [3]]):
        terms = np.array(
            [[abs(v[s].conj() @ H[b, k].conj().T @ W[b, :, s]) for b in range(4)] for s in streams]
        )
        due = (terms / terms.sum(axis=1, keepdims=True)).mean(axis=0)
        assert carriers.bs[k].tolist() == np.argsort(-due).tolist()
        same(carriers.share[k], np.sort(due)[::-1])


@pytest.mark.parametrize("count", [2, 600, 601, 10_001])
def test_a_dip_of_one_iteration_is_drawn_however_long_the_run(count):
    values = np.ones(count)
    values[count // 3] = 0
    kept = extremes(values)
    assert {0, count // 3, count - 1} <= set(kept) and len(kept) <= 602
