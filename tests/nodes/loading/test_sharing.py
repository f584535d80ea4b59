"""A scheme shares its batches with no promise only where its code shows that this changes no number."""

from textwrap import indent

import numpy as np
import pytest

from airbed.audit import audit_run
from airbed.running.batches import Task, run_task
from nodes.loading import catalogue
from nodes.loading.sharing import may_share_batches
from nodes.loading.slips.program import Program
from tests.support import ROOT, job, run_into

pytestmark = pytest.mark.usefixtures("honest_schemes")

LOSSY = ["drop:*@*,p=0.3"]
MOMENTUM = str(ROOT / "examples/ota_momentum.py")


def bs(update, prepare="pass", more=""):
    """`C` is the matched filter, and each case ends by moving W towards it."""
    return f"""
{more}
class BS(BaseStation):
    def prepare(self):
{indent(prepare, " " * 8)}
    def update(self, heard):
        C = at_power(self.correlate(heard.unscaled("ul1")), self.power)
{indent(update, " " * 8)}
        self.W = within_power(0.5 * self.W + 0.5 * C, self.power)
"""


def ue(method):
    return f"class UE(UE):\n{indent(method, '    ')}"


def is_shown(path):
    source = catalogue.find(path)
    return may_share_batches(Program(source, catalogue.module_of(source), catalogue.load(source)))


def together_and_alone(scheme, sets=None):
    plan = job(sets, LOSSY, scheme=scheme, drops=6, iterations=5).plan
    together = run_task(Task(plan, (range(6),))).parts[0].arrays["rates"]
    alone = run_task(Task(plan, tuple(range(drop, drop + 1) for drop in range(6)))).parts
    return together, np.concatenate([part.arrays["rates"] for part in alone])


SHOWN = {
    "a subclass of a built-in": "class BS(BS): ...",
    "a number that becomes an array": bs("self.sum = 0.5 * self.sum + C\nC = self.sum", "self.sum = 0"),
    "edits in place": bs("self.n += 1\nC /= self.n[:, None, None]", "self.n = np.zeros(self.drops)"),
    "a branch on the iteration": bs("if heard.iteration % 2:\n    return\nC = -C if self.index else C"),
    "a loop and a helper": bs(
        "for turn in range(3):\n    C = mixed(C, self.W)",
        more="SHARE = 0.2\ndef mixed(A, B, share=SHARE):\n    return (1 - share) * A + share * B",
    ),
    "a choice for each drop": bs("C = np.where(power_of(self.W) > 0, C, -C)"),
    "a system that is singular on zeros": bs(
        'Y = heard.Y["ul1"]\nC = np.linalg.solve(Y @ herm(Y), C)\n'
        "C = C / np.linalg.norm(C, axis=(1, 2), keepdims=True)"
    ),
    "its own randomness": bs('C = C + 0.1 * self.random(C.shape[1:], f"probe-{heard.iteration}")'),
    "a UE that averages": ue(
        "def learn(self, Y, iteration):\n"
        "    self.v = 0.5 * self.v + np.linalg.solve(Y @ herm(Y), Y @ self.p)\n"
        "def uplink(self, phase, beta):\n    return np.sqrt(beta[phase]) * self.v @ herm(self.p)"
    ),
}
# Each of these gives other rates in a shared batch.
WRONG = {
    "a counter": bs("self.n += 1\nC = C / self.n", "self.n = 0"),
    "a step that it stores": bs("C = C * self.step\nself.step = 1 / (1 + heard.iteration)", "self.step = 1"),
    "None at first": bs("C = C if self.last is None else -self.last\nself.last = C", "self.last = None"),
    "a list": bs("self.seen.append(C)\nC = sum(self.seen)", "self.seen = []"),
    "a global": bs("global N\nN = N % 5 + 1\nC = C / N", more="N = 0"),
    "a global array": bs("n = N\nn += 1\nC = C / n", more="N = np.zeros(1)"),
    "a branch on the batch": bs("if not self.on.any():\n    C = -C\nself.on = C", "self.on = 0 * self.W"),
    "the first row": bs("self.n = self.n + 1\nC = C / self.n[0]", "self.n = np.zeros(self.drops)"),
    "a norm of the batch": bs("C = C / np.linalg.norm(C)"),
    "a mean over the drops": bs("C = C.mean(axis=-3, keepdims=True)"),
    "the number of drops": bs("C = C / len(C)"),
    "two names for one array": bs(
        "self.a += C\nC = self.b", "self.a = np.zeros_like(self.W)\nself.b = self.a"
    ),
    "an edit through a view": bs("w = self.w[..., 0]\nw *= 0.5\nC = C * w", "self.w = np.ones(2)"),
    "an output argument": bs("np.sqrt(self.w, self.w)\nC = C * self.w", "self.w = 0.1 * np.ones(1)"),
    "a number that is summed": bs(
        "C = C / np.sum(self.a * power_of(self.W + C), axis=1, keepdims=True)\nself.a = np.abs(C)",
        "self.a = 1",
    ),
    "a generator": bs("C = C * self.rng.random(C.shape)", "self.rng = np.random.default_rng(1)"),
    "a function with a known name": bs("C = herm(C)", more="def herm(X):\n    return X[::-1]"),
}
# These would fail in a shared batch, or cannot be read.
UNSHOWN = {
    "drops against another axis": bs("C = C / energy(C)"),
    "a shape that changes": bs("self.a = self.a + C", "self.a = np.zeros((self.drops, 1, 1))"),
    "an attribute of an earlier call": bs("if heard.iteration == 0:\n    self.first = C\nC = self.first"),
    "a V of its own": bs("self.V = C"),
    "a decorator": bs(
        "C = same(C)", more="import functools\n@functools.singledispatch\ndef same(X): return X"
    ),
    "endless recursion": bs("C = again(C)", more="def again(X): return again(X)"),
    "a refusal": "class BS(BS):\n    shares_batches = False",
    "a property": "class BS(BS):\n    @property\n    def V(self): return self.W",
    "a UE that divides by its first v": ue(
        "def uplink(self, phase, beta):\n    return self.v / np.abs(self.v) @ herm(self.p)"
    ),
}


@pytest.mark.parametrize("case", SHOWN)
def test_what_is_shown_gives_the_rates_of_single_drops(write, case):
    path = write(SHOWN[case])
    assert job(faults=LOSSY, scheme=path, drops=6).batch == 6
    np.testing.assert_array_equal(*together_and_alone(path))


@pytest.mark.parametrize("case", WRONG)
def test_what_would_give_other_rates_takes_single_drops(write, case):
    path = write(WRONG[case])
    assert job(faults=LOSSY, scheme=path, drops=6).batch == 1
    assert not np.allclose(*together_and_alone(path), rtol=1e-6)


@pytest.mark.parametrize("case", UNSHOWN)
def test_what_cannot_be_read_is_not_shown(write, case):
    assert not is_shown(write(UNSHOWN[case]))


@pytest.mark.parametrize("sets", [{}, {"training.pilots": "random", "score.uplink": True}])
def test_the_example_gives_the_rates_of_single_drops(sets):
    assert is_shown(MOMENTUM)
    np.testing.assert_array_equal(*together_and_alone(MOMENTUM, sets))


def test_a_shared_batch_of_the_example_passes_the_audit(tmp_path):
    summary = run_into(tmp_path, faults=LOSSY, scheme=MOMENTUM, drops=3, iterations=3, record=True)
    verdict = audit_run(tmp_path)
    assert summary["batch"] == 3
    assert verdict.passed
    assert verdict.blind
    assert "mixes" not in (tmp_path / "audit.json").read_text()
