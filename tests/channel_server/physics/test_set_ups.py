"""Whole runs with reused pilots, set-ups and streams, against closed forms and the saved state."""

import numpy as np
import pytest

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.errors import BadInput
from airlink.scores import SCORES
from tests.bounds_rig import jackknifed
from tests.support import ROOT, SMALL, command, gaussian, job, run_into, same, simulate, summary

NOISE = 10**-12.5
BOUNDS = [score for score in SCORES if "hardening" in score.name]
REUSE = {
    "network.ue_antennas": 1,
    "network.layout": "random",
    "network.area_m": 400,
    "training.pilots": "reuse",
    "training.pilot_length": 2,
}


def stored(folder):
    return {**np.load(folder / "state.npz"), **np.load(folder / "results.npz")}


def terms_for(score, gain, rest):
    """Of one UE with these gains, and this further power over the noise."""
    terms = np.stack([gain.real, gain.imag, abs(gain) ** 2 + rest + score.uplink], axis=-1)
    return terms[:, None, None] if score.uplink else terms[:, None]


@pytest.mark.parametrize("score", BOUNDS, ids=lambda score: score.name)
def test_ten_realisations_give_the_bound_without_bias(score):
    """A gain of CN(6, 4) has the SINR 36/(4 + 1). Sample means are 5% too high."""
    gain = 6 + 2 * gaussian(np.random.default_rng(1), 100_000)
    rates = score.gather(terms_for(score, gain, 0), np.arange(len(gain)), 10)
    assert rates.mean() == pytest.approx(np.log2(1 + 36 / 5), rel=0.005)


@pytest.mark.parametrize("score", BOUNDS, ids=lambda score: score.name)
def test_a_bound_is_never_negative(score):
    gain = gaussian(np.random.default_rng(1), 1000)
    assert score.gather(terms_for(score, gain, 0), np.arange(1000), 10).min() == 0


def test_with_nine_realisations_a_run_has_no_bound_and_says_why(tmp_path):
    keys = "--set=channel.realisations=9", "--set=network.ue_antennas=1", "--backend=memory", "--workers=1"
    shown = command("run", *SMALL, *keys, "--scheme=mr", "--uplink", "--out=run", cwd=tmp_path)
    assert shown.stdout.count("none: it needs channel.realisations = 10 or more") == 2
    assert not summary(tmp_path / "run")["warnings"]
    assert not [name for name in np.load(tmp_path / "run/results.npz") if "hardening" in name]


def test_the_hardening_bound_of_mr_is_its_closed_form(tmp_path):
    sets = REUSE | {"channel.realisations": 4000, "training.options.normalise": "average"}
    sets |= {"network.area_m": 60, "network.wrap_around": True}  # pilots are contaminated, and no UE is weak
    run_into(tmp_path, sets, scheme="mr", ues=5, iterations=1, batch=2000, save_state=True)
    arrays = stored(tmp_path)
    gain = arrays["gain"][0]
    serves = arrays["serves"][0]
    pilot = arrays["pilot"][0]
    shared = pilot[:, None] == pilot
    energy = 2 * 0.1
    antennas = 4
    estimated = energy * gain**2 / (energy * gain @ shared + NOISE)  # the power of ĥ per antenna
    power = serves * np.sqrt(gain) / (serves * np.sqrt(gain)).sum(axis=1, keepdims=True)
    coherent = shared * (np.sqrt(antennas * estimated).T @ np.sqrt(power)) ** 2
    signal = coherent.diagonal()
    sinr = signal / (coherent.sum(axis=1) - signal + gain.T @ power.sum(axis=1) + NOISE)
    sampling_error = np.sqrt((1 + 2 / sinr) / 4000)
    assert np.all(abs((2 ** arrays["hardening_rates"][0] - 1) / sinr - 1) < 3.5 * sampling_error)


def test_hardening_rates_follow_from_the_state_of_batches_that_cut_across_set_ups(tmp_path):
    sets = REUSE | {"channel.realisations": 10, "radio.bs_phase_error_deg": 10}
    run_into(tmp_path, sets, scheme="lp-mmse", ues=5, drops=20, batch=3, save_state=True)
    arrays = stored(tmp_path)
    g = np.einsum("dbkm,dbm,dbmj->dkj", arrays["H"][..., 0].conj(), arrays["bs_radio"], arrays["W"])
    g = g.reshape(2, 10, 5, 5)

    def bound(g):
        signal = abs(np.einsum("rkk->k", g) / len(g)) ** 2
        return np.log2(1 + signal / ((abs(g) ** 2).sum(axis=2).mean(axis=0) - signal + NOISE))

    same(arrays["hardening_rates"], [jackknifed(bound, one) for one in g])
    assert np.array_equal(arrays["W"].any(axis=2), arrays["serves"])


def test_a_dead_ue_has_no_hardening_rate():
    sets = {"network.ue_antennas": 1, "channel.realisations": 10}
    terms = simulate(sets, ["kill:ue-1@2"], scheme="local-mmse", iterations=2).arrays["hardening_terms"]
    (hardening,) = (score for score in SCORES if score.name == "hardening_rates")
    assert (hardening.gather(terms, np.arange(10), 10)[0] > 0).tolist() == [True, False, True]


def test_ues_with_several_antennas_have_no_hardening_bound():
    assert "hardening_terms" not in simulate({"channel.realisations": 10}, iterations=1).arrays


@pytest.mark.parametrize("sets", [{"training.pilots": "reuse"}, {}])
def test_statistics_are_refused_with_a_channel_file(tmp_path, sets):
    np.save(tmp_path / "H.npy", 1e-5 * gaussian(np.random.default_rng(0), 2, 4, 3, 2, 1))
    file = {"file": str(tmp_path / "H.npy"), "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    with pytest.raises(BadInput, match="which of its drops share their positions"):
        job(sets | {f"channel.{key}": value for key, value in file.items()}, scheme="mr")


def test_the_books_example_runs_in_batches_that_stay_within_a_set_up():
    book = job_for(load_scenario(ROOT / "examples/cell_free_book.toml", {"run.backend": "memory"}))
    assert book.plan.setup.bs_power == pytest.approx(0.2) and not book.warnings
    assert book.drops == 100 and 100 % book.batch == 0


@pytest.mark.parametrize("more", [{"radio.bs_phase_error_deg": 10}, {"training.tolerance": 0.01}])
def test_streams_run_ue_by_ue_in_the_state_the_score_and_the_data_phase(tmp_path, more):
    sets = {"network.ue_antennas": [2, 1, 3], "network.ue_streams": [2, 1, 2], "data.symbols": 4000}
    run_into(tmp_path, sets | more, scheme="ota-residual", drops=3, batch=2, iterations=15, save_state=True)
    arrays = stored(tmp_path)
    owner = [0, 0, 1, 2, 2]
    H = arrays["H"][:, :, owner]
    v = arrays["v"]
    W = arrays["W"] * arrays.get("bs_radio", np.ones(1))[..., None]
    power = abs(np.einsum("dsn,dbsmn,dbmj->dsj", v.conj(), H.conj(), W)) ** 2
    signal = np.einsum("dss->ds", power)
    rates = np.log2(1 + signal / ((power * (1 - np.eye(5))).sum(2) + NOISE * (abs(v) ** 2).sum(2)))
    same(arrays["rates"][:, -1], rates @ np.eye(3)[owner])
    same(np.log2(1 + arrays["data_sinr_computed"]), arrays["rates"][:, -1])
    np.testing.assert_allclose(arrays["data_sinr_measured"], arrays["data_sinr_computed"], rtol=0.15)
