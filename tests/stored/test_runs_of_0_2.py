"""What release 0.2.0 stored must open, keep its verdicts and repeat in every later one."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import airbed as api
from airbed.audit import audit_run
from airbed.config.scenario_io import load_scenario
from airbed.report import write_report
from airbed.running import lifecycle
from tests.stored.releases import RELEASES
from tests.support import airbed, summary

HERE = RELEASES["0.2.0"]
RUNS = sorted(path.name for path in (HERE / "runs").iterdir())
FINISHED = [name for name in RUNS if name != "interrupted"]
SWEEP = (
    "--scheme=lp-mmse,ota-residual --vary=network.ues=2,3 --bs=3 --iterations=2 --drops=6 --workers=1 "
    "--set=network.bs_antennas=2 --set=network.ue_antennas=1 --set=training.pilots=reuse "
    "--set=training.pilot_length=2 --set=channel.realisations=3 --set=channel.shadowing_db=4 "
    "--set=channel.angular_spread_deg=15"
)


def copy_of(name, tmp_path):
    return Path(shutil.copytree(HERE / "runs" / name, tmp_path / name))


def arrays_in(path):
    with np.load(path) as archive:
        return dict(archive)


def assert_repeats(now, then):
    """Every array of the file `then` is in the file `now`, which may have more."""
    again = arrays_in(now)
    for name, array in arrays_in(then).items():
        scale = 1 if name.endswith("rates") else np.nanmax(np.abs(array.astype(complex)))
        np.testing.assert_allclose(again[name], array, rtol=0, atol=1e-7 * scale, err_msg=name, strict=True)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole(name, tmp_path):
    run = copy_of(name, tmp_path)
    result = api.load(run)
    assert result.summary == summary(run)
    assert result.audit == json.loads((run / "audit.json").read_text())
    exported = loadmat(result.to_mat(tmp_path / "run.mat"))
    counts = {"air_bytes", "backhaul_bytes", "transmissions", "over_limit"}  # the summary has their sums
    for key, array in arrays_in(run / "results.npz").items():
        if key not in counts:
            np.testing.assert_array_equal(getattr(result, key), array, strict=True)
            np.testing.assert_array_equal(exported[key].ravel(), array.ravel())
    for key, array in arrays_in(run / "state.npz").items() if (run / "state.npz").exists() else ():
        np.testing.assert_array_equal(getattr(result.state, key), array, strict=True)
    for key, array in arrays_in(run / "traces.npz").items() if (run / "traces.npz").exists() else ():
        node, trace = key.split("/")
        np.testing.assert_array_equal(result.traces[node][trace], array, strict=True)
    (run / "report.html").unlink()
    assert f"{result.sum_rate:.1f} bps/Hz" in write_report(run).read_text()


@pytest.mark.parametrize("name", RUNS)
def test_a_run_keeps_its_verdicts(name, tmp_path):
    run = copy_of(name, tmp_path)
    then = json.loads((run / "audit.json").read_text())
    (run / "audit.json").unlink()
    audit_run(run)
    now = json.loads((run / "audit.json").read_text())
    assert now["outcomes"] == then["outcomes"]
    assert then["bill"].items() <= now["bill"].items()
    checks = {check["name"]: check["verdict"] for check in now["checks"]}
    assert {check["name"]: check["verdict"] for check in then["checks"]}.items() <= checks.items()


@pytest.mark.parametrize("name", FINISHED)
def test_its_scenario_repeats_a_run(name, tmp_path):
    run = copy_of(name, tmp_path)
    scenario = load_scenario(run / "scenario.toml", {"run.backend": "memory", "run.workers": 1})
    lifecycle.run(scenario, lifecycle.Request(out=tmp_path / "again", quiet=True, bare=True))
    for file in run.glob("*.npz"):
        assert_repeats(tmp_path / "again" / file.name, file)


@pytest.mark.system
def test_a_run_that_was_interrupted_within_a_set_up_resumes(tmp_path):
    run = copy_of("interrupted", tmp_path)
    assert api.load(run).hardening_rates.shape == (1, 3)
    airbed("run", "--resume", run, "--audit", cwd=tmp_path)
    assert_repeats(run / "results.npz", HERE / "completed.npz")
    result = api.load(run)
    assert result.audit["blind"] and len(result.state.H) == 6


@pytest.mark.system
def test_a_sweep_finds_its_folder_and_gives_the_same_numbers(tmp_path):
    """Neither a folder nor a seed is given."""
    (then,) = (HERE / "sweeps").iterdir()
    now = Path(shutil.copytree(then, tmp_path / "sweeps" / then.name))
    airbed("sweep", *SWEEP.split(), cwd=tmp_path)
    assert list((tmp_path / "sweeps").iterdir()) == [now]
    for table in ("sweep.csv", "curves.csv"):
        tables = (csv.DictReader((folder / table).read_text().splitlines()) for folder in (then, now))
        for old, new in zip(*tables, strict=True):
            if point := old.pop("point", None):  # its name depends on the release
                assert (now / point).is_file()
                stored = arrays_in(then / point)
                del stored["settings"]
                for name, array in stored.items():
                    np.testing.assert_allclose(arrays_in(now / new["point"])[name], array, atol=1e-7)
            for column, text in old.items():
                assert new[column] == text or float(new[column]) == pytest.approx(float(text), abs=1e-7)
