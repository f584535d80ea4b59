"""What a user of release 0.1.0 kept: a recorded run of their own scheme, and a sweep."""

import csv
import json
import re
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import yaml

import airbed as api
from tests.stored.surface import call_module
from tests.support import ROOT, airbed, rates, summary

HERE = ROOT / "tests/stored/format-1"
SWEEP = "--scheme=ota,local-mmse --vary=network.ues=2,3 --bs=2 --iterations=3 --drops=3 --workers=1"


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-7, strict=True)


def test_a_recording_of_a_users_scheme_passes_the_audit(tmp_path):
    run = shutil.copytree(HERE / "own-scheme", tmp_path / "run")
    (run / "audit.json").unlink()
    airbed("audit", run, cwd=tmp_path)
    assert json.loads((run / "audit.json").read_text())["passed"] is True


def test_an_audited_run_opens_with_its_old_verdict(tmp_path):
    run = shutil.copytree(HERE / "own-scheme", tmp_path / "run")
    result = api.load(run)
    assert result.scenario.training.options == {"momentum": 0.2}
    assert result.sum_rate == pytest.approx(summary(HERE / "own-scheme")["sum_rate"])
    (run / "report.html").unlink()
    airbed("report", run, cwd=tmp_path)
    assert "ota-momentum" in (run / "report.html").read_text()


def test_a_users_scheme_gives_the_same_rates_and_data_phase(tmp_path):
    run = shutil.copytree(HERE / "own-scheme", tmp_path / "run")
    airbed("run", "run/scenario.toml", "--backend=memory", "--workers=1", "--out=again", cwd=tmp_path)
    close(rates(tmp_path / "again"), rates(run))
    then = api.load(run)
    now = api.load(tmp_path / "again")
    for name in (
        "data_sinr_computed",
        "data_sinr_measured",
        "data_ser",
        "bs_power_mean_w",
        "ue_power_peak_w",
    ):
        np.testing.assert_allclose(getattr(now, name), getattr(then, name), rtol=1e-6, err_msg=name)


def test_a_sweep_is_reused_or_rerun_to_the_same_numbers(tmp_path):
    """No seed is given, so it must come from the folder."""
    sweep = shutil.copytree(HERE / "sweep", tmp_path / "sweep")
    airbed("sweep", *SWEEP.split(), "--out", sweep, cwd=tmp_path)
    for table in ("sweep.csv", "curves.csv"):
        then, now = (csv.DictReader((f / table).read_text().splitlines()) for f in (HERE / "sweep", sweep))
        for old, new in zip(then, now, strict=True):
            if old.pop("point", None):  # its name may depend on the release
                assert (sweep / new["point"]).is_file()
            for column, text in old.items():
                assert new[column] == text or float(new[column]) == pytest.approx(float(text), abs=1e-7)
    assert {file.name for file in (HERE / "sweep/points").iterdir()} <= {
        file.name for file in (sweep / "points").iterdir()
    }
