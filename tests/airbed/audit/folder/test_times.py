"""The audit computes network time again, and the channels that follow from it."""

import shutil

import numpy as np
import pytest

from airbed.audit import audit_run
from airlink.wire.codec import decode, encode
from airlink.wire.control import Open, PhaseReport
from tests.airbed.audit.checks.test_audit import rewrite
from tests.airbed.audit.rig import findings, judge, record

SETS = {"channel.speed_kmh": 30, "radio.drift_deg": 1.0, "run.deadline_ms": 1.5}
FAULTS = ["delay:*@*,ms=1,dist=exponential", "delay:bs-50%@1,ms=0.2", "restart:bs-1@1", "pause:ue-0@2"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return record(tmp_path_factory.mktemp("run"), SETS, FAULTS, iterations=4, drops=3, seed=2)


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_a_run_with_waits_passes_until_its_times_are_edited(run):
    assert audit_run(run).passed
    arrays = dict(np.load(run / "results.npz"))
    arrays["elapsed_s"][1, 3] *= 0.99
    np.savez(run / "results.npz", **arrays)
    assert "in results.npz, elapsed_s[1, 3] is" in findings(audit_run(run))


@pytest.mark.parametrize(
    ("kind", "field", "value", "words"),
    [
        (PhaseReport, "wait_s", None, "does not follow from the transmissions: wait_s"),
        (Open, "off", ("bs-0", "bs-1", "ue-0", "ue-1"), "not the one that the scenario asks for: off"),
    ],
)
def test_an_air_that_hides_a_wait_is_caught(run, kind, field, value, words):
    def edit(entry):
        message = decode(entry.frame)
        if not (isinstance(message, kind) and message.slot.iteration == 3):
            return entry
        setattr(message, field, value)
        return entry._replace(frame=encode(message))

    rewrite(run, edit)
    assert words in findings(audit_run(run))


def test_a_chain_with_waits_and_a_dead_bs_follows_from_its_recording(tmp_path):
    faults = ["delay:*@*,ms=1,dist=exponential", "kill:bs-1@0"]
    verdict = judge(tmp_path, SETS, faults, scheme="team-mmse-stripe", bs=4, backend="processes", seed=2)
    assert [check.name for check in verdict.checks if check.violations] == ["Backhaul"]
