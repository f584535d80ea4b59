"""A scheme of a user's may keep its batches under independent losses, and then fares as it does alone."""

import numpy as np
import pytest

import airbed
from airlink.errors import RunFailed
from tests.support import job, rates_of

pytestmark = pytest.mark.usefixtures("honest_schemes")

LOSSY = ["drop:*@*,p=0.3,independent=true"]
STATEFUL = """
class Memory:
    def __init__(self, W):
        self.move = np.zeros_like(W)

class BS(BS):
    shares_batches = {shares}

    def prepare(self):
        self.memory = Memory(self.W)
        self.updates = np.zeros(self.drops)
        self.last = 0

    def update(self, heard):
        before = self.W
        super().update(heard)
        self.updates += 1
        self.memory.move *= 0.5
        self.memory.move += self.W - before + 0.1 * self.last
        self.last = before
        self.W = at_power(self.W + self.memory.move / self.updates[:, None, None], self.power)
        self.trace("updates", self.updates)

class UE(UE):
    shares_batches = {shares}

    def prepare(self):
        self.sent = np.zeros((self.drops, 1, 1))

    def uplink(self, phase, beta):
        self.sent = self.sent + 1
        return super().uplink(phase, beta) / self.sent
"""


def test_its_rates_and_traces_are_those_of_single_drops(write, tmp_path):
    small = {
        "bs": 3,
        "ues": 2,
        "drops": 5,
        "iterations": 6,
        "seed": 3,
        "backend": "memory",
        "settings": {"run.workers": 1},
    }
    shared, single = (
        airbed.run(
            scheme=write(STATEFUL.format(shares=shares)), faults=LOSSY, out=tmp_path / str(shares), **small
        )
        for shares in (True, False)
    )
    assert (shared.summary["batch"], single.summary["batch"]) == (5, 1)
    np.testing.assert_array_equal(shared.rates, single.rates)
    np.testing.assert_array_equal(shared.traces["bs-0"]["updates"], single.traces["bs-0"]["updates"])
    assert 0 < np.isnan(shared.traces["bs-0"]["updates"][:, :-1]).mean() < 1


def test_a_subclass_does_not_inherit_the_promise(write):
    assert job(faults=LOSSY, scheme=write(), drops=4).batch == 4
    assert (
        job(faults=LOSSY, scheme=write("class BS(BS):\n    def update(self, heard): print(1)"), drops=4).batch
        == 1
    )


@pytest.mark.parametrize(
    ("prepare", "update", "name"),
    [
        ("self.count = 0", "self.count += 1", "count"),
        ("self.seen = []", "self.seen.append(1)", "seen"),
        ("self.sums = np.zeros(7)", "self.sums += 1", "sums"),
        ("self.last = None", "self.last = self.W = self.W / 2", "last"),
        ("pass", "self.last = self.W = self.W / 2", "last"),
        ("pass", "self.V[:] = 1", "V"),
    ],
)
def test_state_that_cannot_be_kept_apart_by_drop_is_named(write, prepare, update, name):
    text = f"""
    class BS(BS):
        shares_batches = True
        def prepare(self): {prepare}
        def update(self, heard): {update}
    """
    with pytest.raises(RunFailed, match=rf"self\.{name} cannot be kept apart"):
        rates_of(faults=LOSSY, scheme=write(text), drops=12)
