"""The example scores compute what they say."""

import numpy as np
import pytest

from tests.airbed.scores.rig import scored
from tests.support import ROOT

ENERGY, LOG_DET = (str(ROOT / f"examples/scores/{name}.py") for name in ("energy_efficiency", "log_det"))
STATE = {"run.save_state": True}


def test_the_energy_is_that_of_the_bss_that_are_alive(tmp_path):
    sets = STATE | {"score.prelog": 0.9, "network.bs_antennas": [1, 2, 3, 4]}
    result = scored(tmp_path, ENERGY, sets, ["kill:bs-1@1"], drops=2)
    bps = 0.9 * 20e6 * result.rates[:, -1].sum(axis=1)
    watts = np.sum(np.abs(result.state.W) ** 2, axis=(1, 2, 3)) / 0.4 + 0.2 * 8 + 3 * (0.825 + 0.25e-9 * bps)
    np.testing.assert_allclose(result.scores["power_drawn"], watts)
    np.testing.assert_allclose(result.scores["energy_efficiency"], bps / watts)


def test_the_log_det_rate_is_the_sum_of_those_of_successive_cancellation(tmp_path):
    sets = STATE | {"network.ue_streams": [2, 1, 2], "network.ue_antennas": [2, 1, 3]}
    result = scored(tmp_path, LOG_DET, sets)
    H, W = result.state.H[0], result.state.W[0]
    for k, own in enumerate([[0, 1], [2], [3, 4]]):
        G = sum(H_b[k].conj().T @ W_b for H_b, W_b in zip(H, W, strict=True)) / 10**-6.25
        rate = 0
        for place, s in enumerate(own):
            rest = np.delete(G, own[: place + 1], axis=1)
            rate += np.log2(
                1 + G[:, s].conj() @ np.linalg.solve(np.eye(3) + rest @ rest.conj().T, G[:, s])
            ).real
        assert result.scores["log_det_rates"][0, k] == pytest.approx(rate)
    assert (result.scores["log_det_rates"] >= result.rates[:, -1] - 1e-9).all()


@pytest.mark.parametrize("scheme", ["ota", "ota-wideband"])
def test_on_subcarriers_both_work_and_one_antenna_has_the_plain_rate(tmp_path, scheme):
    sets = {"ofdm.subcarriers": 12, "ofdm.delay_spread_ns": 50.0, "network.ue_antennas": 1}
    result = scored(tmp_path, [LOG_DET, ENERGY], sets, ["kill:ue-0@2"], scheme=scheme)
    np.testing.assert_allclose(result.scores["log_det_rates"], result.rates[:, -1])
    assert 4 * 1.625 < result.scores["power_drawn"][0] < 4 * (1.625 + 2.5 + 0.25)


def test_the_log_det_rate_refuses_radios_that_it_does_not_model(tmp_path):
    result = scored(tmp_path, LOG_DET, {"radio.evm_db": -20.0})
    assert "no term for the radios' errors" in result.summary["score_failures"][0]
