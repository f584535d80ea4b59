"""What a release from 0.2.0 on has stored must open whole, and keep its verdicts, in every later one."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import airbed as api
from airbed.audit import audit_run
from airbed.report import write_report
from airbed.running.lifecycle import scenario_for
from tests.airbed.audit.rig import findings
from tests.stored.releases import RELEASES, STORED
from tests.support import airbed, summary

SMALL_SWEEP = (
    "--vary=network.ues=2,3 --iterations=2 --workers=1 --set=network.bs_antennas=2 "
    "--set=network.ue_antennas=1 --set=training.pilots=reuse --set=training.pilot_length=2"
)
SWEEPS = {
    "0.2.0": "--scheme=lp-mmse,ota-residual --bs=3 --drops=6 --set=channel.realisations=3 "
    "--set=channel.shadowing_db=4 --set=channel.angular_spread_deg=15",
    "0.3.0": "--scheme=team-mmse,ota-residual --bs=2 --drops=4 --set=channel.realisations=2 --uplink",
}
FINISHED_DROPS = {"0.2.0": 4, "0.3.0": 5}  # of the 6 of the interrupted run
RUNS = [(release, run.name) for release in RELEASES for run in sorted(RELEASES[release].glob("runs/*"))]
AUDITS = [
    pytest.param(release, name, marks=pytest.mark.system)
    if name not in ("own-fair", "own-scheme", "reuse", "team", "wideband")
    else (release, name)
    for release, name in RUNS
]
# The arrays of results.npz that a Result does not offer. The summary has their totals.
COUNTS = {"air_bytes", "backhaul_bytes", "planning_bytes", "transmissions", "over_limit"}
COUNTS |= {"uplink_over_limit", "data_scaled_down"}


def copy_of(release, name, tmp_path):
    return Path(shutil.copytree(RELEASES[release] / "runs" / name, tmp_path / name))


def rows_in(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def arrays_in(path):
    with np.load(path) as archive:
        return dict(archive)


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_run_opens_whole(release, name, tmp_path):
    run = copy_of(release, name, tmp_path)
    result = api.load(run)
    assert result.summary == summary(run)
    assert result.audit == json.loads((run / "audit.json").read_text())
    exported = loadmat(result.to_mat(tmp_path / "run.mat"))
    for key, array in arrays_in(run / "results.npz").items():
        if key not in COUNTS:
            np.testing.assert_array_equal(getattr(result, key), array, strict=True)
            np.testing.assert_array_equal(exported[key].ravel(), array.ravel())
    for key, array in arrays_in(run / "state.npz").items() if (run / "state.npz").exists() else ():
        np.testing.assert_array_equal(getattr(result.state, key), array, strict=True)
    for key, array in arrays_in(run / "traces.npz").items() if (run / "traces.npz").exists() else ():
        node, trace = key.split("/")
        np.testing.assert_array_equal(result.traces[node][trace], array, strict=True)
    (run / "report.html").unlink()
    assert f"{result.sum_rate:.1f} bps/Hz" in write_report(run).read_text()


@pytest.mark.parametrize(("release", "name"), AUDITS)
def test_a_run_keeps_its_verdicts(release, name, tmp_path):
    run = copy_of(release, name, tmp_path)
    then = json.loads((run / "audit.json").read_text())
    (run / "audit.json").unlink()
    audit_run(run)
    now = json.loads((run / "audit.json").read_text())
    assert now["outcomes"] == then["outcomes"]
    assert then["bill"].items() <= now["bill"].items()
    checks = {check["name"]: check["verdict"] for check in now["checks"]}
    assert {check["name"]: check["verdict"] for check in then["checks"]}.items() <= checks.items()


def test_an_export_keeps_its_variables_and_columns(tmp_path):
    stored = RELEASES["0.3.0"] / "exports"
    result = api.load(copy_of("0.3.0", "uplink", tmp_path))
    now = loadmat(result.to_mat(tmp_path / "run.mat"))
    then = loadmat(stored / "uplink.mat")
    assert then.keys() <= now.keys()
    for name in then.keys() - {"__header__", "scenario_toml"}:  # the time, and text that gains new keys
        np.testing.assert_array_equal(now[name], then[name], err_msg=name, strict=True)
    for old, new in zip(
        rows_in(stored / "uplink.csv"), rows_in(result.to_csv(tmp_path / "run.csv")), strict=True
    ):
        assert old.items() <= new.items()


@pytest.mark.system
def test_a_comparison_is_written_again_over_the_stored_one(tmp_path):
    runs = [copy_of("0.3.0", name, tmp_path) for name in ("uplink", "jakes")]
    page = Path(shutil.copy(RELEASES["0.3.0"] / "exports/comparison.html", tmp_path))
    then = page.read_text()
    airbed("report", *runs, cwd=tmp_path)
    assert str(tmp_path) in page.read_text()
    for run in runs:
        rate = f"{api.load(run).sum_rate:.1f}"
        assert rate in then
        assert rate in page.read_text()


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("release", FINISHED_DROPS)
def test_a_run_that_was_interrupted_within_a_set_up_opens(release, killed, tmp_path):
    run = copy_of(release, "interrupted", tmp_path)
    for name in ("summary.json", "results.npz") if killed else ():
        (run / name).unlink()
    finished = arrays_in(RELEASES[release] / "completed.npz")["rates"][: FINISHED_DROPS[release]]
    result = api.load(run)
    assert result.status == "failed"
    assert result.hardening_rates.shape == (1, 3)
    assert result.effective_sum_rate(1).shape == result.sum_rate_curve.shape
    np.testing.assert_allclose(result.rates, finished, rtol=0, atol=1e-7, strict=True)
    assert "To complete it instead" not in write_report(run).read_text()


@pytest.mark.parametrize("run", ["format-1", "release-0.2.0/runs", "release-0.3.0/runs"])
def test_an_unfinished_run_is_not_resumed_and_stays_as_it_is(run, tmp_path):
    run = Path(shutil.copytree(STORED / run / "interrupted", tmp_path / "run"))
    before = contents(run)
    with pytest.raises(api.BadInput, match=re.escape(f"anew with: airbed run {run}/scenario.toml")):
        scenario_for(None, {}, None, None, run)
    assert len(api.load(run).drop)
    assert contents(run) == before


@pytest.mark.parametrize("began", ["0.1.0", pytest.param("0.2.0", marks=pytest.mark.system)])
def test_a_run_that_a_later_release_resumed_opens_and_keeps_its_verdicts(began, tmp_path):
    run = Path(shutil.copytree(STORED / "release-0.3.0-resumed" / began, tmp_path / "run"))
    then = api.load(run).audit["outcomes"]
    assert audit_run(run).passed
    assert api.load(run).audit["outcomes"] == then


@pytest.mark.system
def test_an_option_that_a_scheme_gained_while_its_run_was_stopped_is_checked(tmp_path):
    path = shutil.copytree(STORED / "release-0.3.0-resumed/0.1.0", tmp_path / "run") / "summary.json"
    path.write_text(path.read_text().replace('"fairness": 0.0', '"fairness": 0.5'))
    assert "options.fairness" in findings(audit_run(path.parent))


@pytest.mark.system
@pytest.mark.parametrize("release", SWEEPS)
def test_a_sweep_finds_its_folder(release, tmp_path):
    """Neither a folder nor a seed is given."""
    (then,) = (RELEASES[release] / "sweeps").iterdir()
    now = Path(shutil.copytree(then, tmp_path / "sweeps" / then.name))
    airbed("sweep", *SMALL_SWEEP.split(), *SWEEPS[release].split(), cwd=tmp_path)
    assert list((tmp_path / "sweeps").iterdir()) == [now]
    old_seed, new_seed = (json.loads((folder / "study.json").read_text())["seed"] for folder in (then, now))
    assert new_seed == old_seed
    for table in ("sweep.csv", "curves.csv"):
        for old, new in zip(rows_in(then / table), rows_in(now / table), strict=True):
            # They have too few realisations for a hardening bound.
            assert {column for column in old if "hardening" not in column} <= new.keys()
            if "point" in old:
                assert (now / old["point"]).read_bytes() == (then / old["point"]).read_bytes()
                kept = {name for name in arrays_in(then / old["point"]) if "hardening" not in name}
                assert kept <= arrays_in(now / new["point"]).keys()
