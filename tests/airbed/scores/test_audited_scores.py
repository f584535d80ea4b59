"""The audit computes a run's scores again, from the text that the recording has."""

import json
import shutil

import numpy as np
import pytest

from airbed.audit import audit_run
from airlink.wire.codec import decode, encode
from airlink.wire.control import Scored
from tests.airbed.audit.checks.test_audit import rewrite
from tests.airbed.audit.rig import few_rotations, findings, outcomes, record, scheme_with
from tests.airbed.scores.rig import DOUBLE, score_file
from tests.support import summary

pytestmark = [pytest.mark.xdist_group("audited scores"), pytest.mark.usefixtures("honest_schemes")]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    root = tmp_path_factory.mktemp("recorded")
    sets = {"score.extra": [score_file(root, DOUBLE), "nr", "estimated"], "score.prelog": 0.9}
    record(root / "run", sets | {"network.ue_antennas": 1})
    (root / "own.py").unlink()
    return root / "run"


@pytest.fixture
def folder(recorded, tmp_path):
    return shutil.copytree(recorded, tmp_path / "run")


def edit(folder, name, factor=1.001):
    with np.load(folder / "results.npz") as stored:
        arrays = dict(stored)
    np.savez(folder / "results.npz", **arrays | {name: factor * arrays[name]})


def test_it_passes_after_the_users_file_is_deleted(folder):
    assert audit_run(folder).passed


@pytest.mark.parametrize("name", ["twice", "uplink_estimated_rates", "throughput_mbps"])
def test_an_edit_of_an_array_fails(folder, name):
    edit(folder, name)
    assert f"in results.npz, {name}[" in findings(audit_run(folder))


def test_so_does_one_that_the_summary_and_the_recording_agree_with(folder):
    def double(entry):
        if isinstance(message := decode(entry.frame), Scored):
            message.results["own.py"].arrays["sent"] = 2 * message.results["own.py"].arrays["sent"]
            return entry._replace(frame=encode(message))
        return entry

    edit(folder, "sent", 2)
    (folder / "summary.json").write_text(json.dumps(summary(folder) | {"sent": 2 * summary(folder)["sent"]}))
    rewrite(folder, double)
    assert "in results.npz, sent[0]" in findings(audit_run(folder))


def test_an_edit_of_the_folders_copy_or_of_a_unit_fails(folder):
    copy = folder / "score.files/own.py"
    text = copy.read_text()
    copy.write_text(text + "# changed\n")
    assert "score.files/own.py is missing, or is not the one that ran" in findings(audit_run(folder))
    copy.write_text(text)
    (folder / "summary.json").write_text((folder / "summary.json").read_text().replace('"W"', '"mW"'))
    assert "score_units.sent is 'mW'" in findings(audit_run(folder))


def test_a_score_that_fails_only_in_the_audit_is_no_pass(tmp_path, monkeypatch):
    body = "\nimport os\ndef score(batch):\n    return {'a': batch.rates * int(os.environ['PYTHON_FACTOR'])}"
    monkeypatch.setenv("PYTHON_FACTOR", "2")
    record(tmp_path / "run", {"score.extra": score_file(tmp_path, body)})
    monkeypatch.delenv("PYTHON_FACTOR")
    verdict = audit_run(tmp_path / "run")
    assert outcomes(verdict)[0] == "could not check"
    assert "own.py fails at line 4" in verdict.checks[0].detail


@few_rotations
@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_a_run_of_a_users_scheme_passes_though_one_of_its_scores_failed_midway(tmp_path, backend):
    body = "\ndef score(batch):\n    assert 1 not in batch.drop\n    return {'a': batch.rates}"
    sets = {"score.extra": [score_file(tmp_path, body, "bad.py"), score_file(tmp_path, DOUBLE)]}
    flags = {"scheme": scheme_with(tmp_path, ""), "drops": 3, "batch": 1, "backend": backend}
    record(tmp_path / "run", sets, ["partition:ue-1@0-2"], **flags)
    assert summary(tmp_path / "run")["score_failures"]
    assert audit_run(tmp_path / "run").passed
