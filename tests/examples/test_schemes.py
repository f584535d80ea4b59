"""The example schemes compute what they say."""

import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

import airbed
from airbed.audit import audit_run
from tests.docs.test_docs import blocks, shell
from tests.support import ROOT, rates_of, run_into, simulate
from tests.support import airbed as command

EXAMPLES = ROOT / "examples"
LEARNED = EXAMPLES / "learned/ota_learned.py"
SHOWN_FILES = ("fractional.py", "scenario.toml", "efficiency.py")
WEIGHTED = {"training.weights": [4.0, 1.0, 0.25], "training.step": 0.1}


def test_with_no_momentum_the_example_is_the_papers_scheme_also_with_weights():
    mine = rates_of(WEIGHTED | {"training.options.momentum": 0}, scheme=str(EXAMPLES / "ota_momentum.py"))
    np.testing.assert_allclose(mine, rates_of(WEIGHTED), atol=1e-6)


def test_the_mesh_gives_what_the_cpu_of_the_built_in_scheme_adds_up():
    mesh = rates_of(WEIGHTED, scheme=str(EXAMPLES / "mesh_backhaul.py"))
    np.testing.assert_allclose(mesh, rates_of(WEIGHTED | {"backhaul.delay": 0}, scheme="backhaul"), atol=1e-6)


def test_zero_forcing_leaves_no_interference_and_keeps_the_limit(tmp_path):
    sets = {"training.csi": "perfect", "network.ue_antennas": 1, "run.save_state": True}
    run_into(tmp_path, sets, scheme=str(EXAMPLES / "cpu_zero_forcing.py"), drops=2)
    state = airbed.load(tmp_path).state
    gains = np.abs(np.einsum("dbkm,dbmj->dkj", state.H[..., 0].conj(), state.W))
    np.testing.assert_allclose(gains / gains[:, :1, :1], np.broadcast_to(np.eye(3), (2, 3, 3)), atol=1e-9)
    np.testing.assert_allclose((np.abs(state.W) ** 2).sum(axis=(2, 3)).max(axis=1), 1.0)


@pytest.mark.usefixtures("honest_schemes")
def test_the_learned_scheme_beats_the_papers_early_and_passes_the_audit(tmp_path):
    paper = {"bs": 25, "ues": 16, "iterations": 5, "drops": 2}
    assert rates_of(scheme=str(LEARNED), **paper)[:, -1].sum() > 1.03 * rates_of(**paper)[:, -1].sum()
    run_into(tmp_path, {"run.record": True}, scheme=str(LEARNED), bs=2, ues=2, iterations=3)
    verdict = audit_run(tmp_path)
    assert verdict.passed and verdict.blind


@pytest.mark.system
def test_the_training_script_writes_weights_that_the_scheme_can_read(tmp_path):
    command = [sys.executable, LEARNED.with_name("train.py"), "--runs=1", "--drops=1", "--out=weights.npz"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200, check=True)
    assert "ota-learned: " in printed.stdout
    with np.load(tmp_path / "weights.npz") as new, np.load(LEARNED.with_name("weights.npz")) as kept:
        assert {name: new[name].shape for name in new} == {name: kept[name].shape for name in kept}


def test_uplink_learning_beats_local_mmse_within_the_limits():
    paper = {"sets": {"score.uplink": True}, "bs": 25, "ues": 16, "iterations": 20, "drops": 2}
    learnt, local = (
        simulate(scheme=str(s), **paper).arrays for s in (EXAMPLES / "uplink_learning.py", "local-mmse")
    )
    assert learnt["uplink_rates"][:, -1].sum() > 1.2 * local["uplink_rates"][:, -1].sum()
    assert not (learnt["over_limit"].any() or learnt["uplink_over_limit"].any())


@pytest.mark.usefixtures("honest_schemes")
def test_max_min_gives_every_ue_the_same_bound_and_one_the_full_power(tmp_path):
    scheme = str(EXAMPLES / "max_min_power.py")
    gain_db = runpy.run_path(scheme)["three_slope"](np.random.default_rng(2), 1, 20, 5)
    np.savez(tmp_path / "setups.npz", gain_db=gain_db + 10, pilot=np.arange(5) % 3)
    sets = {
        "channel.setups": str(tmp_path / "setups.npz"),
        "channel.realisations": 5000,
        "score.uplink": True,
    }
    sets |= {"network.bs_antennas": 1, "network.ue_antennas": 1, "run.batch": 2500}
    run_into(tmp_path / "run", sets, scheme=scheme, bs=20, ues=5)
    result = airbed.load(tmp_path / "run")
    np.testing.assert_allclose(result.uplink_hardening_rates, result.uplink_hardening_rates.mean(), rtol=0.08)
    assert result.uplink_power_w.max() == pytest.approx(0.1) and result.uplink_power_w.min() < 0.03


@pytest.mark.parametrize("name", ["max_min_power.py", "uplink_learning.py"])
def test_an_uplink_example_is_short(name):
    assert len((EXAMPLES / name).read_text("utf-8").splitlines()) < 100


@pytest.mark.system
def test_the_page_on_porting_shows_its_files_and_what_they_print(tmp_path):
    page = (ROOT / "docs/porting.md").read_text("utf-8")
    shutil.copytree(EXAMPLES / "port", tmp_path, dirs_exist_ok=True)
    assert all((tmp_path / name).read_text("utf-8") in page for name in SHOWN_FILES)
    printed = subprocess.check_output([sys.executable, "one_script.py"], cwd=tmp_path, text=True, timeout=60)
    common = ("run", "scenario.toml", "--set=channel.setups=setups.npz")
    command(*common, "--drops=500", "--backend=memory", "--seed=1", cwd=tmp_path)
    ported = airbed.load(tmp_path / "runs/latest").uplink_rates[:, -1].mean(axis=0)
    assert printed in page and str(ported.round(1)) in page
    script = runpy.run_path(tmp_path / "one_script.py")
    np.testing.assert_allclose(ported, script["results"](script["draw_gains_db"]())[0], rtol=0.1)
    shown = command(*common, "--set=channel.realisations=2", "--drops=2", "--fair", cwd=tmp_path).stdout
    assert next(line for line in shown.splitlines() if line.startswith("Planning")) in page


@pytest.mark.system
def test_the_page_on_porting_ends_with_what_its_commands_draw(tmp_path):
    shutil.copytree(EXAMPLES / "port", tmp_path, dirs_exist_ok=True)
    typed, *shown = blocks("docs/porting.md", "console")[-1].splitlines()
    script = ["python one_script.py", blocks("docs/porting.md", "sh")[-1], typed.removeprefix("$ ")]
    printed = shell("\n".join(script), tmp_path).splitlines()
    assert printed[-len(shown) - 1 :] == [*shown, "cdf.png"]
    assert float(shown[2].split()[1]) == pytest.approx(float(printed[1].split()[0]), rel=0.02)
