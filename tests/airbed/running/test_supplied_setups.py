"""Whole runs of supplied set-ups: from the command and the API, resumed, audited, and on each back end."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.io import savemat

import airbed
from airbed.audit import audit_run
from airbed.config.request import Request
from airbed.running import lifecycle
from airbed.running.lifecycle import scenario_for
from airlink.errors import BadInput, RunFailed
from channel_server.physics.large_scale import LargeScale
from tests import support
from tests.airbed.running.rig import api_without_a_child
from tests.setups_rig import (
    CLUSTERED,
    GAIN,
    GAIN_DB,
    LOS,
    OWN_PILOT,
    PILOT,
    RICIAN_DB,
    SERVES,
    R,
    changed,
    job_for,
    keys_for,
    saved,
)
from tests.support import SCHEMES, into, rates, rates_of, same

RICIAN = {"gain_db": GAIN_DB, "rician_k_db": RICIAN_DB, "los": LOS, "pilot": PILOT, "serves": SERVES}
BUSY = {"channel.realisations": 3, "channel.speed_kmh": 30.0, "radio.bs_phase_error_deg": 3.0}


@pytest.fixture(autouse=True)
def _every_test(described_here):
    """No test here is about the process that reads a file."""


def carry_out(ready, folder):
    return lifecycle.run_job(into(ready, folder))


def resume(folder):
    request = Request(resume=folder, quiet=True, bare=True)
    return lifecycle.run(scenario_for(None, {}, None, None, folder), request)


def test_the_hardening_bound_of_maximum_ratio_is_that_of_its_closed_form(tmp_path):
    """One BS and uncorrelated antennas, with two UEs on one pilot."""
    gain = np.array([4e-12, 1e-12, 2e-12])
    pilot = np.array([0, 1, 0])
    sets = {"channel.realisations": 3000, "network.ue_antennas": 1, "training.options.normalise": "average"}
    path = saved(tmp_path, {"gain_db": 10 * np.log10(gain[None]), "pilot": pilot})
    carry_out(job_for(path, sets, scheme="mr", iterations=1, batch=1500), tmp_path / "run")
    noise = 10**-12.5
    shared = pilot[:, None] == pilot
    known = 0.2 * gain**2 / (0.2 * shared @ gain + noise)
    power = np.sqrt(gain) / np.sqrt(gain).sum()
    sinr = 4 * power * known / (gain + 4 * known * (shared @ power - power) + noise)
    np.testing.assert_allclose(airbed.load(tmp_path / "run").hardening_rates[0], np.log2(1 + sinr), rtol=0.06)


@pytest.mark.parametrize("scheme", [*SCHEMES, "wmmse", "mr", "lp-mmse"])
def test_every_scheme_runs_with_own_pilots_and_with_nodes_that_have_no_link(tmp_path, scheme):
    cut = changed(changed(R, (0, slice(None), 1), 0), (1, 2), 0)
    got = rates_of(keys_for(saved(tmp_path, {"R": cut, "pilot": OWN_PILOT})), scheme=scheme, iterations=2)[
        :, -1
    ]
    assert got[0, 1] == 0 and (np.delete(got, 1) >= 0).all() and got.sum() > 5


@pytest.mark.parametrize("pilots", ["orthogonal", "random", "reuse"])
def test_a_bs_sends_only_to_its_supplied_cluster(tmp_path, pilots):
    sets = {"training.pilots": pilots, "training.pilot_length": 5}
    path = saved(tmp_path, {"gain_db": GAIN_DB, "serves": SERVES})
    carry_out(job_for(path, sets, save_state=True), tmp_path / "run")
    state = airbed.load(tmp_path / "run").state
    assert (state.W.any(axis=2) == SERVES).all() and (state.serves == SERVES).all()
    assert (state.pilot is None) == (pilots != "reuse")


@pytest.mark.parametrize(
    ("arrays", "sets", "rule"),
    [
        ({"pilot": PILOT}, {}, "all"),
        ({"pilot": PILOT}, {"training.clusters": "book"}, "book"),
        ({}, {"training.pilots": "reuse", "training.pilot_length": 2}, "book"),
        ({}, {"training.pilots": "reuse", "training.pilot_length": 2, "training.clusters": "all"}, "all"),
    ],
)
def test_supplied_pilots_cut_no_link_unless_the_books_rule_is_chosen(tmp_path, arrays, sets, rule):
    path = saved(tmp_path, {"gain_db": GAIN_DB} | arrays)
    carry_out(job_for(path, sets, save_state=True), tmp_path / "run")
    result = airbed.load(tmp_path / "run")
    assert result.scenario.training.clusters == rule
    assert result.state.W.any(axis=2).all() == (rule == "all")


def test_a_rule_for_clusters_is_refused_beside_supplied_ones_and_idle_without_reuse(tmp_path):
    with pytest.raises(BadInput, match=r"training\.clusters and the array serves"):
        job_for(saved(tmp_path, CLUSTERED), {"training.clusters": "all"})
    (warning,) = job_for(saved(tmp_path, {"R": R}), {"training.clusters": "book"}).warnings
    assert warning.startswith("training.clusters has no effect")


@pytest.mark.parametrize("name", [pytest.param("R", marks=pytest.mark.system), "los"])
def test_the_audit_needs_no_file_and_catches_anothers_statistics(tmp_path, monkeypatch, name):
    path = saved(tmp_path, RICIAN)
    ready = job_for(path, BUSY, record=True, batch=4, save_state=True)
    carry_out(ready, tmp_path / "honest")
    honest = LargeScale.statistics

    def leaky(whole, node):
        own = honest(whole, node)
        return replace(own, **{name: getattr(honest(whole, "bs-0"), name)}) if node == "bs-1" else own

    monkeypatch.setattr(LargeScale, "statistics", leaky)
    carry_out(ready, tmp_path / "leaky")
    Path(path).unlink()
    monkeypatch.setattr(LargeScale, "statistics", honest)
    monkeypatch.setattr("channel_server.physics.sources._cached_file_links", None)
    verdict = audit_run(tmp_path / "honest")
    assert verdict.passed
    assert not audit_run(tmp_path / "leaky").passed
    assert "other statistics than those of its own" in (tmp_path / "leaky/audit.json").read_text()


def test_a_changed_file_fails_the_run_and_is_not_resumed_with(tmp_path):
    path = saved(tmp_path, CLUSTERED)
    ready = job_for(path)
    saved(tmp_path, CLUSTERED | {"R": 2 * R})
    with pytest.raises(RunFailed, match=r"channel\.setups .* is not the file that the run began with"):
        carry_out(ready, tmp_path / "run")
    with pytest.raises(BadInput, match="The file of set-ups has changed"):
        resume(tmp_path / "run")
    saved(tmp_path, CLUSTERED)
    resume(tmp_path / "run")
    same(rates(tmp_path / "run"), rates_of(keys_for(path), scheme="lp-mmse", iterations=2))


@api_without_a_child()
def test_arrays_stay_in_the_run_folder_which_can_be_moved(tmp_path):
    common = {"scheme": "mr", "iterations": 1, "seed": 7, "backend": "memory", "settings": {"run.workers": 1}}
    arrays = CLUSTERED | {"pilot": PILOT.tolist(), "los": None}
    result = airbed.run(setups=arrays, save_state=True, out=tmp_path / "run", **common)
    np.testing.assert_allclose(result.state.gain, GAIN, rtol=1e-9)
    assert (result.state.pilot == PILOT).all() and (result.state.serves == SERVES).all()
    assert "The set-ups come from setups.npz" in (result.folder / "report.html").read_text()
    moved = result.folder.rename(tmp_path / "moved")
    assert tomllib.loads((moved / "scenario.toml").read_text())["channel"]["setups"] == "setups.npz"
    (moved / "summary.json").unlink()
    resume(moved)
    same(rates(moved), result.rates)


@pytest.mark.parametrize(
    ("setups", "text"),
    [
        (GAIN_DB, "should be a path, or arrays by name"),
        ({"gain_db": [[-90, -80], [-70]]}, "rows of equal length"),
        ({"gain_db": np.array([{}])}, "an array of numbers"),
        ({"gain_db": np.ma.masked_less(GAIN_DB, -100)}, "masked entries"),
        pytest.param({"gain_db": GAIN}, "^setups: every value of gain_db", marks=pytest.mark.system),
    ],
)
def test_arrays_that_cannot_be_set_ups_are_refused(tmp_path, setups, text):
    with pytest.raises(BadInput, match=text):
        airbed.run(setups=setups, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.system
def test_arrays_never_overwrite_a_users_file_and_a_path_is_not_copied(tmp_path):
    np.savez(tmp_path / "setups.npz", gain_db=GAIN_DB)
    common = {"iterations": 1, "backend": "memory", "out": tmp_path}
    with pytest.raises(BadInput, match=r"would overwrite .*setups\.npz"):
        airbed.run(setups={"R": R}, **common)
    assert airbed.run(setups=tmp_path / "setups.npz", **common).rates.shape == (2, 2, 5)


@pytest.mark.system
def test_the_command_shows_how_the_books_arrays_were_read(tmp_path):
    book = {
        "R": R.transpose(3, 4, 1, 2, 0) * 10**9.5,
        "pilotIndex": PILOT.T + 1,
        "D": SERVES.transpose(1, 2, 0),
    }
    savemat(tmp_path / "book.mat", book)
    done = support.airbed("channels", "book.mat", "--preset", "book", cwd=tmp_path)
    shown = " ".join(done.stdout.split())
    assert "R read as 4 m x 4 m x 3 bs x 5 ue x 2 setup" in shown and "0 to 2, which UEs share" in shown
    assert f"link gain {GAIN_DB.min():.0f} to {GAIN_DB.max():.0f} dB" in shown and not done.stderr
    table = tomllib.loads(done.stdout[done.stdout.index("[channel]") :])
    assert table == {"channel": {"setups": str(tmp_path / "book.mat"), "preset": "book"}}


@pytest.mark.system
def test_the_command_knows_set_ups_by_their_names_or_its_flag(tmp_path):
    done = support.airbed("channels", saved(tmp_path, RICIAN), "--plot", "gains.svg", cwd=tmp_path)
    assert "los" in done.stdout and "2 BSs for each UE" in done.stdout and (tmp_path / "gains.svg").exists()
    np.save(tmp_path / "g.npy", GAIN)
    assert "look linear" in support.airbed("channels", "g.npy", "--setups", cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize(
    "backend",
    [
        "processes",
        pytest.param("dask", marks=pytest.mark.system),
        pytest.param("cluster", marks=pytest.mark.system),
    ],
)
def test_every_back_end_gives_the_numbers_of_memory(tmp_path, backend):
    path = saved(tmp_path, RICIAN)
    carry_out(job_for(path, BUSY, scheme="ota-residual", backend=backend, batch=2), tmp_path / "run")
    same(rates(tmp_path / "run"), rates_of(keys_for(path, BUSY), scheme="ota-residual", iterations=2))
