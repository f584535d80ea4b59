"""What a user of release 0.1.0 kept: a recorded run of their own scheme, and a sweep."""

import csv
import json
import shutil

import pytest

import airbed as api
from tests.support import command
from tests.support import ROOT, summary

HERE = ROOT / "tests/stored/format-1"
SWEEP = "--scheme=ota,local-mmse --vary=network.ues=2,3 --bs=2 --iterations=3 --drops=3 --workers=1"


def test_a_recording_of_a_users_scheme_passes_the_audit(tmp_path):
    run = shutil.copytree(HERE / "own-scheme", tmp_path / "run")
    (run / "audit.json").unlink()
    command("audit", run, cwd=tmp_path)
    assert json.loads((run / "audit.json").read_text())["passed"] is True


def test_an_audited_run_opens_with_its_old_verdict(tmp_path):
    run = shutil.copytree(HERE / "own-scheme", tmp_path / "run")
    result = api.load(run)
    assert result.scenario.training.options == {"momentum": 0.2}
    assert result.sum_rate == pytest.approx(summary(HERE / "own-scheme")["sum_rate"])
    (run / "report.html").unlink()
    command("report", run, cwd=tmp_path)
    assert "ota-momentum" in (run / "report.html").read_text()


def test_a_sweep_keeps_its_seed_its_columns_and_its_points(tmp_path, monkeypatch):
    """No seed is given, so it must come from the folder."""
    monkeypatch.setattr("airbed.studies.sweeps.sweep.render", lambda chart, file_type: b"plot")  # it is slow
    sweep = shutil.copytree(HERE / "sweep", tmp_path / "sweep")
    command("sweep", *SWEEP.split(), "--out", sweep, cwd=tmp_path)
    for table in ("sweep.csv", "curves.csv"):
        then, now = (csv.DictReader((f / table).read_text().splitlines()) for f in (HERE / "sweep", sweep))
        for old, new in zip(then, now, strict=True):
            if old.pop("point", None):  # its name may depend on the release
                assert (sweep / new["point"]).is_file()
            assert old.keys() <= new.keys()
            assert old.get("seed") == new.get("seed")
    assert {file.name for file in (HERE / "sweep/points").iterdir()} <= {
        file.name for file in (sweep / "points").iterdir()
    }
