"""A design that is made once is scored again wherever something can change, and pays for none of that."""

import numpy as np
import pytest

import airbed as api
from airbed.audit import audit_run
from tests.support import rates_of, run_into, same

BLOCK = {"training.block_frames": 1}


@pytest.mark.parametrize(
    ("sets", "faults"),
    [
        ({}, ["drop:ue-0@3,p=0.000001"]),
        ({}, ["kill:bs-0@3"]),
        ({"channel.speed_kmh": 30}, []),
        ({"radio.drift_deg": 1}, []),
        ({"training.every_iteration": True}, []),
    ],
)
def test_it_has_the_bill_and_the_overhead_of_the_plain_run(tmp_path, sets, faults):
    plain = run_into(tmp_path / "plain", BLOCK, scheme="centralized", iterations=4)
    again = run_into(tmp_path / "again", BLOCK | sets, faults, scheme="centralized", iterations=4)
    assert again["bill"] == plain["bill"]
    assert (again["bill"]["phases"], again["iterations_run"]) == (2, 0)
    assert again["effective_sum_rate"] == again["sum_rate"] != again["sum_rate_start"]
    result = api.load(tmp_path / "again")
    same(result.effective_sum_rate(1), result.sum_rate_curve)


@pytest.mark.parametrize("fault", ["drop:ue-0@3,p=0", "delay:bs-0@*,ms=10", "delay:bs-1@1-,stale=2,phase=dl"])
def test_a_fault_that_can_do_nothing_changes_no_rate(fault):
    same(rates_of(faults=[fault], scheme="centralized"), rates_of(scheme="centralized"))


def test_drift_reaches_it():
    size = {"bs": 25, "ues": 16, "iterations": 50, "drops": 8}
    curve = rates_of({"radio.drift_deg": 1}, scheme="centralized", **size).sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(curve[[0, 50]], [169, 152], atol=1)


def test_the_audit_gives_the_same_bill(tmp_path):
    run_into(tmp_path, {"radio.drift_deg": 1}, ["kill:bs-0@1"], scheme="mr", iterations=2, record=True)
    verdict = audit_run(tmp_path)
    assert verdict.passed
    assert verdict.bill.phases == 2
