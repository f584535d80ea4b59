"""The example schemes compute what they say."""

import subprocess
import sys

import numpy as np
import pytest

import airbed
from airbed.audit import audit_run
from tests.support import ROOT, rates_of, run_into

EXAMPLES = ROOT / "examples"
LEARNED = EXAMPLES / "learned/ota_learned.py"
WEIGHTED = {"training.weights": [4.0, 1.0, 0.25]}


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


def test_the_learned_scheme_beats_the_papers_early_and_passes_the_audit(tmp_path):
    paper = {"bs": 25, "ues": 16, "iterations": 5, "drops": 2}
    assert rates_of(scheme=str(LEARNED), **paper)[:, -1].sum() > 1.1 * rates_of(**paper)[:, -1].sum()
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
