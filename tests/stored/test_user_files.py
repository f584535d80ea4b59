"""What a user of release 0.1.0 kept: a recorded run of their own scheme, a sweep and a Compose file."""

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
SERVICES = yaml.safe_load((HERE / "compose.yaml").read_text())["services"]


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
    then, now = api.load(run), api.load(tmp_path / "again")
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


def command_of(service, folder):
    """A service's module and arguments, with its paths in `folder` and its addresses on loopback."""
    python, safe_path, run_module, *words = SERVICES[service]["command"]
    assert (python, safe_path, run_module) == ("python", "-P", "-m")
    words = [re.sub(r".*:5750$", "127.0.0.1:5750", word) for word in words]
    return [f"{folder}{word}" if word.startswith("/") else word for word in words]


def test_the_compose_files_key_service_starts(tmp_path):
    """It stops at the missing scheme, before it writes to the container's volumes."""
    with pytest.raises(Exception, match=re.escape(f"{tmp_path}/scheme.py")):
        call_module(*command_of("keys", tmp_path))


@pytest.mark.parametrize("service", [name for name in SERVICES if name != "keys"])
def test_a_compose_files_role_starts(service, tmp_path):
    """With no key to be found, a role that accepts its command line stops just before it connects."""
    (tmp_path / "airbed/runs").mkdir(parents=True)
    (tmp_path / "run/secrets").mkdir(parents=True)
    shutil.copy(HERE / "own-scheme/scheme.py", tmp_path / "run/secrets")
    words = command_of(service, tmp_path)
    command = [sys.executable, "-P", "-m", *words]
    if "as-owner" in words:  # only root may change user, so take the command that it would become
        as_root = dict.fromkeys(("setgroups", "setgid", "setuid"), mock.DEFAULT)
        with mock.patch.multiple("os", **as_root), mock.patch("os.execv", side_effect=SystemExit) as become:
            call_module(*words)
        command = become.call_args.args[1]
        assert set(words[3:]) <= set(command)
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and f"{service}.key" in done.stderr, done.stderr
