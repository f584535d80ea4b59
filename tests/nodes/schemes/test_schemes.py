"""The other schemes, their backhaul, and a user's own."""

import os
import shutil

import numpy as np
import pytest

from nodes.loading.catalogue import BUILT_IN
from tests.support import ROOT, SCHEMES, SMALL, airbed, rates, rates_of, run_into, same, simulate, summary

EXAMPLE = ROOT / "examples" / "ota_momentum.py"
B = 4
K = 3
M = 4
N = 2
TAU = 6
ITERATIONS = 8
DROPS = 2


@pytest.mark.parametrize(
    ("scheme", "numbers"),
    [
        ("ota", 0),
        ("ota-residual", 0),
        ("local-mmse", 0),
        ("backhaul", 2 * ITERATIONS * B * TAU * K),
        ("centralized", B * M * (K * N + K)),
        ("centralized-iterative", ITERATIONS * B * M * (TAU + K)),
    ],
)
def test_backhaul_bytes_match_a_count_from_the_shapes(tmp_path, scheme, numbers):
    assert run_into(tmp_path, scheme=scheme, drops=DROPS)["backhaul_bytes"] == 16 * numbers * DROPS


def test_quantising_the_backhaul_costs_rate_and_saves_bytes():
    exact, fine, coarse = (
        simulate({"backhaul.bits": bits}, scheme="centralized").arrays for bits in (None, 28, 4)
    )
    assert coarse["backhaul_bytes"] == B * (M * (K * N + K) + 2 * 8)
    np.testing.assert_allclose(fine["rates"], exact["rates"], atol=1e-3)
    assert coarse["rates"].sum() < 0.7 * exact["rates"].sum()


def test_a_delayed_backhaul_holds_back_the_first_central_update():
    sets = {"training.csi": "perfect", "backhaul.delay": 3}
    moves = abs(np.diff(rates_of(sets, scheme="centralized-iterative")[0].sum(axis=1)))
    assert moves[:3].max() == 0 and moves[3] > 0.1


def test_until_the_first_terms_come_a_bs_steps_as_local_mmse_does():
    sets = {"training.csi": "perfect", "training.step": 0.1}
    late = rates_of(sets | {"backhaul.delay": 3}, scheme="backhaul")
    local = rates_of(sets, scheme="local-mmse")
    same(late[:, :4], local[:, :4])
    assert abs(late[:, 4] - local[:, 4]).max() > 0.01


def test_with_perfect_csi_an_instant_backhaul_is_ota():
    sets = {"training.csi": "perfect", "backhaul.delay": 0, "training.step": 0.1}
    np.testing.assert_allclose(rates_of(sets, scheme="backhaul", ues=6), rates_of(sets, ues=6), rtol=1e-6)


def test_all_schemes_see_the_same_channels(tmp_path):
    for scheme in SCHEMES:
        run_into(tmp_path / scheme, scheme=scheme, save_state=True, iterations=2)
    H = [np.load(tmp_path / scheme / "state.npz")["H"] for scheme in SCHEMES]
    assert all(np.array_equal(H[0], other) for other in H)
    assert not np.ptp(rates(tmp_path / "centralized"), axis=1).any()


def test_the_extension_keeps_the_limits_and_nears_centralized_precoding_within_a_slot(tmp_path):
    size = {"bs": 25, "ues": 16, "drops": 12}
    ours = run_into(tmp_path, scheme="ota-residual", iterations=30, **size)
    best = rates_of({"training.csi": "perfect"}, scheme="centralized", **size)[:, -1].sum(axis=1).mean()
    share = rates(tmp_path).sum(axis=2).mean(axis=0) / best
    assert (ours["ue_over_limit"], ours["bs_over_limit"], ours["backhaul_bytes"]) == (0, 0, 0)
    assert share[3] > 0.88 and share[30] > 0.94


@pytest.mark.system
def test_the_example_runs_is_audited_and_stays_with_its_run(tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "my scheme.py")
    done = airbed("run", *SMALL, "--scheme", "my scheme.py", "--audit", "--out", "a", cwd=tmp_path)
    assert "The audit passed" in done.stdout and summary(tmp_path / "a")["scheme"] == "ota-momentum"
    (tmp_path / "my scheme.py").unlink()
    airbed("run", "a/scenario.toml", "--backend", "memory", "--out", "b", cwd=tmp_path)
    same(rates(tmp_path / "b"), rates(tmp_path / "a"))


@pytest.mark.system
def test_an_entry_point_is_listed_and_runs(tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "lab_scheme.py")
    record = tmp_path / "lab-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[airbed.schemes]\nlab = lab_scheme:SCHEME\n")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    listed = airbed("schemes", **options).stdout
    assert [line.split()[0] for line in listed.splitlines()[1:]] == [*BUILT_IN, "lab"]
    airbed("run", *SMALL, "--scheme", "lab", "--out", "run", **options)
    same(rates(tmp_path / "run"), rates_of(scheme=str(EXAMPLE)))


@pytest.mark.parametrize("backend", ["processes", "memory"])
def test_an_exception_is_shown_with_its_node_phase_and_traceback(tmp_path, backend):
    bug = "        if heard.iteration == 1 and self.index == 2:\n            self.oops()\n        Y1, A ="
    (tmp_path / "bug.py").write_text(EXAMPLE.read_text().replace("        Y1, A =", bug))
    done = airbed(
        "run", *SMALL, "--scheme", "bug.py", "--backend", backend, "--out", "run", cwd=tmp_path, status=1
    )
    for part in (
        "bs-2 failed in iteration 1, update()",
        'bug.py", line 18',
        "self.oops()",
        "AttributeError",
    ):
        assert part in done.stderr
    assert summary(tmp_path / "run")["status"] == "failed"


@pytest.mark.parametrize(("text", "message"), [("x = (", "SyntaxError"), ("x = 1", "defines no scheme")])
def test_a_file_that_is_no_scheme_is_bad_input(tmp_path, text, message):
    (tmp_path / "s.py").write_text(text)
    assert message in airbed("run", "--scheme", "s.py", cwd=tmp_path, status=2).stderr


@pytest.mark.system
def test_a_run_that_failed_at_once_can_be_run_again_in_its_folder(tmp_path):
    (tmp_path / "s.py").write_text(EXAMPLE.read_text().replace("self.move = 0", "1 / 0"))
    command = "run", *SMALL, "--scheme", "s.py", "--backend", "memory", "--out", "run"
    airbed(*command, cwd=tmp_path, status=1)
    shutil.copy(EXAMPLE, tmp_path / "s.py")
    airbed(*command, cwd=tmp_path)
    assert summary(tmp_path / "run")["status"] == "ok"
