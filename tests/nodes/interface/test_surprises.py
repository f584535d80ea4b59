"""Schemes that are unusual, and must still get the right numbers or a warning."""

import numpy as np
import pytest

from airlink.errors import BadInput
from nodes.maths import ratio
from tests.support import job, rates, rates_of, run_into, same

pytestmark = pytest.mark.usefixtures("honest_schemes")

HALVES = """
class BS(BS):
    def update(self, heard):
        self.W = self.W / 2
"""
MANY_UPLINKS = """
class BS(BS):
    def update(self, heard):
        assert len(heard.Y) >= 40
        super().update(heard)
"""
EDITS_IN_PLACE = """
class BS(BS):
    def update(self, heard):
        heard.Y["ul1"] *= 2
        heard.beta["ul1"] *= 4
        super().update(heard)

class UE(UE):
    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        Y[:] = 0

    def uplink(self, phase, beta):
        X = super().uplink(phase, beta)
        beta[phase][:] = 0
        return X
"""
NOISELESS = {"training.csi": "perfect"}


def test_update_is_called_in_an_iteration_with_no_uplink(tmp_path, write):
    run_into(tmp_path / "run", scheme=write(HALVES, "iteration=(DL,)"), iterations=2)
    with np.load(tmp_path / "run/results.npz") as results:
        np.testing.assert_allclose(results["bs_power_mean_w"], (1 + 1 / 4 + 1 / 16) / 3)


@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_many_uplink_phases_work(tmp_path, write, backend):
    scheme = write(MANY_UPLINKS, "iteration=(DL, UL1, *(uplink(f'u{i}') for i in range(39)))")
    sets = NOISELESS | {"training.power_scaling": "strict"}
    small = {"bs": 2, "ues": 2, "iterations": 2}
    assert run_into(tmp_path / "run", sets, scheme=scheme, backend=backend, **small)["status"] == "ok"
    same(rates(tmp_path / "run"), rates_of(sets, scheme="local-mmse", **small))


def test_too_many_phases_are_refused_with_the_limit(write):
    with pytest.raises(BadInput, match="the limit is 1024"):
        job(scheme=write(fields="iteration=(DL, *(uplink(f'u{i}') for i in range(1024)))"))


@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_what_a_node_has_heard_is_its_own_to_edit(tmp_path, write, backend):
    run_into(tmp_path / "run", NOISELESS, scheme=write(EDITS_IN_PLACE), backend=backend, bs=2, ues=2)
    same(rates(tmp_path / "run"), rates_of(NOISELESS, scheme="local-mmse", bs=2, ues=2))


def test_overriding_the_downlink_draws_a_warning(write):
    scheme = write("class BS(BS):\n    def downlink(self):\n        return -super().downlink()")
    (warning,) = job(scheme=scheme).warnings
    assert "the score and the data phase use W" in warning


def test_ratio_takes_complex_numbers():
    np.testing.assert_allclose(ratio(np.array([2j, 1, 3]), np.array([1 + 1j, 0, -1j])), [1 + 1j, 0, 3j])
