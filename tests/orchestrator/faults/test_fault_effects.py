"""The data phase agrees with the score under faults, and a fault that does nothing is named."""

import numpy as np
import pytest

from airbed.audit import audit_run
from tests.support import job, rates_of, run_into, same, simulate

EVERY_KIND = [
    *("delay:bs-1@1-,ms=250", "delay:bs-1@1-,ms=250,direction=rx", "delay:ue-1@1-,ms=250"),
    *("delay:bs-1@1-,stale=2", "delay:ue-1@1-,stale=2", "drop:bs-1@1-,p=0.5", "drop:bs-1@10", "drop:bs-*@10"),
    *("drop:bs-1@3-9", "drop:ue-1@*", "kill:bs-1@10", "kill:ue-1@5", "restart:bs-1@9", "restart:bs-1@10"),
    *("pause:bs-1@5-10", "pause:ue-1@5-10", "partition:bs-1@5-9", "partition:bs-1@5-10"),
]


@pytest.mark.parametrize("fault", EVERY_KIND)
def test_the_data_phase_measures_what_was_last_scored(fault):
    arrays = simulate({"data.symbols": 4000}, [fault], scheme="ota-residual", iterations=10, seed=1).arrays
    scored = arrays["rates"][0, -1].sum()
    assert np.log2(1 + arrays["data_sinr_computed"]).sum() == pytest.approx(scored, abs=1e-9)
    assert np.log2(1 + arrays["data_sinr_measured"]).sum() == pytest.approx(scored, abs=0.5)


def test_faults_that_were_felt_draw_no_warning(tmp_path):
    apart = ["drop:bs-0@1", "delay:bs-0@2,ms=250", "delay:bs-0@3,stale=1", "drop:ue-0@4,phase=ul2"]
    outages = ["restart:bs-1@1", "pause:ue-1@2", "partition:bs-2@3", "kill:ue-2@8"]
    adding_up = ["delay:bs-3@5,ms=150", "delay:bs-3@5,ms=100"]
    assert run_into(tmp_path, faults=[*apart, *outages, *adding_up])["warnings"] == []


@pytest.mark.parametrize(
    ("scheme", "fault", "why"),
    [
        ("ota", "delay:bs-1@1-,ms=0", "ms is 0"),
        ("ota", "delay:bs-1@1-,stale=2,phase=dl", "receive no radio block"),
        ("ota", "drop:ue-1@1-,phase=ul2,direction=rx", "have no message"),
        ("ota", "drop:bs-1@8,phase=ul1", "have no message"),
        ("ota", "drop:ue-*@1-,phase=sounding", "have no message"),
        ("ota", "drop:*@*,p=0", "p is 0"),
        ("backhaul", "delay:cpu@*,stale=1", "receive no radio block"),
    ],
)
def test_a_fault_that_cannot_matter_is_named_once_before_the_run(tmp_path, scheme, fault, why):
    (warning,) = job(faults=[fault], scheme=scheme).warnings
    assert warning.startswith(f"The fault {fault} has no effect") and why in warning
    assert run_into(tmp_path, faults=[fault], scheme=scheme)["warnings"] == [warning]
    same(rates_of(faults=[fault], scheme=scheme), rates_of(scheme=scheme))


@pytest.mark.parametrize(
    ("scheme", "faults"),
    [
        ("ota", ["drop:bs-1@2,p=1e-9"]),
        ("ota", ["pause:bs-1@2,ms=5"]),
        ("ota", ["delay:bs-1@8,ms=5"]),  # no iteration comes after that wait
        ("ota", ["kill:bs-1@2", "drop:bs-1@3-"]),
        ("ota", ["kill:bs-1@2", "partition:bs-1@3-4"]),
        ("centralized", ["kill:cpu@3"]),
    ],
)
def test_a_fault_that_touched_no_message_is_named_after_the_run(tmp_path, scheme, faults):
    (warning,) = run_into(tmp_path, faults=faults, scheme=scheme)["warnings"]
    assert warning.startswith(f"The fault {faults[-1]} had no effect")


def test_the_audit_holds_such_a_warning_and_the_silent_bs_against_the_recording(tmp_path):
    run_into(tmp_path, {"data.symbols": 50}, ["drop:bs-1@8", "drop:bs-2@2,p=1e-9"], record=True, iterations=8)
    assert audit_run(tmp_path).passed
    path = tmp_path / "summary.json"
    path.write_text(path.read_text().replace("had no effect", "had an effect"))
    assert not audit_run(tmp_path).passed
