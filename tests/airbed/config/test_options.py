"""What each option of the paper does to a run."""

import numpy as np
import pytest
from scipy.special import ndtr

from tests.support import SCHEMES, rates, rates_of, run_into, same, simulate

PAPER = {"bs": 25, "ues": 16}


def final(rates):
    return rates[:, -1].sum(axis=1).mean()


def test_ota_climbs_as_an_independent_prototype_does_and_keeps_the_limits(tmp_path):
    summary = run_into(tmp_path, **PAPER, iterations=10, drops=40)
    np.testing.assert_allclose(
        rates(tmp_path).sum(axis=2).mean(axis=0)[[0, 5, 10]], [74, 147, 161], rtol=0.05
    )
    assert summary["beta"] == pytest.approx(2.8e-10, rel=0.02, abs=0)
    assert summary["ue_over_limit"] == summary["bs_over_limit"] == 0


@pytest.mark.parametrize("scheme", ["ota", "local-mmse", "backhaul", "centralized-iterative"])
def test_strict_scaling_puts_the_neediest_ue_exactly_at_its_limit(scheme):
    sets = {"training.power_scaling": "strict", "training.weights": [1, 4, 2]}
    arrays = simulate(sets, scheme=scheme, drops=4, ues=3).arrays
    assert not arrays["over_limit"].any()
    alone = simulate({"training.power_scaling": "strict"}, scheme=scheme, drops=4, ues=1).arrays
    np.testing.assert_allclose(alone["ue_power_mean_w"], 0.1)


def test_a_number_is_taken_as_beta(tmp_path):
    summary = run_into(tmp_path, {"training.power_scaling": 1})
    assert (summary["beta"], summary["ue_over_limit"]) == (1, 0)
    with np.load(tmp_path / "results.npz") as results:  # every combiner is shortened to the limit
        np.testing.assert_allclose(results["ue_power_peak_w"], 0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_weight_favours_its_ue(scheme):
    crowded = {"network.bs_antennas": 1, "network.ue_antennas": 1, "training.csi": "perfect"}
    size = {"scheme": scheme, "bs": 3, "ues": 5, "drops": 20, "iterations": 30}
    weighted = rates_of(crowded | {"training.weights": [20, 1, 1, 1, 1]}, **size)
    assert weighted[:, -1, 0].mean() > 1.2 * rates_of(crowded, **size)[:, -1, 0].mean()


def test_the_step_and_the_start():
    usual = final(rates_of(iterations=3, drops=10))
    assert final(rates_of({"training.step": 0.01}, iterations=3, drops=10)) < usual
    assert final(rates_of({"training.start": "random"}, iterations=3, drops=10)) < 0.8 * usual


def test_each_drop_stops_when_it_settles_and_its_last_row_repeats(tmp_path):
    sets = {"training.tolerance": 2e-4, "data.symbols": 3000}
    arrays = simulate(sets, drops=5, iterations=60).arrays
    full = rates_of(drops=5, iterations=60)
    assert len(set(arrays["last_iteration"])) > 1 and arrays["last_iteration"].max() < 60
    for drop, last in enumerate(arrays["last_iteration"]):
        same(arrays["rates"][drop], full[drop, np.minimum(np.arange(61), last)])
    same(np.log2(1 + arrays["data_sinr_computed"]), arrays["rates"][:, -1])
    run_into(tmp_path, sets, drops=5, iterations=60, batch=1, backend="processes")
    with np.load(tmp_path / "results.npz") as alone:
        for name, array in arrays.items():
            np.testing.assert_allclose(alone[name], array, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("csi", ["estimated", "perfect"])
def test_the_measured_sinr_is_the_computed_one_within_its_sampling_error(csi):
    length = 2000
    arrays = simulate({"data.symbols": length, "training.csi": csi}, **PAPER, drops=6).arrays
    computed = arrays["data_sinr_computed"]
    measured = arrays["data_sinr_measured"]
    same(np.log2(1 + computed), arrays["rates"][:, -1])
    errors = (measured / computed - 1) / np.sqrt((1 + 2 / computed) / length)
    assert abs(errors).max() < 4 and abs(errors.mean()) < 0.4 and 0.5 < errors.std() < 1.2


def test_the_symbol_error_rate_is_that_of_qpsk_in_noise():
    sets = {"data.symbols": 20_000, "network.ue_noise_dbm": -60}
    arrays = simulate(sets, ues=1, drops=10).arrays
    theory = 1 - ndtr(np.sqrt(arrays["data_sinr_computed"])) ** 2
    assert theory.max() > 0.05
    np.testing.assert_allclose(arrays["data_ser"], theory, atol=0.015)


def test_the_effective_rate_pays_for_training(tmp_path):
    summary = run_into(tmp_path, {"training.block_frames": 1}, iterations=24)
    assert summary["effective_sum_rate"] == pytest.approx(0.9 * summary["sum_rate"])


@pytest.mark.usefixtures("described_here")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("csi", ["estimated", "perfect"])
def test_a_deaf_bs_an_unreachable_ue_and_few_ues_give_no_nan(tmp_path, scheme, csi):
    H = np.random.default_rng(0).normal(size=(2, 4, 3, 4, 2)) * (1e-5 + 0j)
    H[:, 0] = 0
    H[:, :, 0] = 0
    np.save(tmp_path / "h.npy", H)
    file = {"file": str(tmp_path / "h.npy"), "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    part = simulate({"channel": file, "training.csi": csi}, scheme=scheme)
    assert not part.incidents and np.isfinite(part.arrays["rates"]).all()
    assert not part.arrays["rates"][..., 0].any() and part.arrays["rates"][:, -1, 1:].min() > 1
