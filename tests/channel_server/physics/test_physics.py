"""Superposition, reciprocity, noise, and the statistics of the built-in channel."""

import numpy as np
import pytest

from airlink.entropy import Streams
from airlink.wire.messages import DOWNLINK, UPLINK, Slot
from channel_server.physics import geometry
from channel_server.physics.noise import noise
from tests.channel_server.rig import channels_of, medium_for
from tests.support import gaussian, job, run_into

ONE_LINK = {"network.bs_positions": [[0, 0, 10]], "network.ue_positions": [[30, 40]]}
DISTANCE = np.sqrt(30**2 + 40**2 + 10**2)
GAIN = 10 ** ((-30.5 - 36.7 * np.log10(DISTANCE)) / 10)


def link(sets, drops=4000):
    """One link's channel over many drops, iteration after iteration, divided by the paper's path loss."""
    plan = job(ONE_LINK | sets, bs=1, ues=1).plan
    return (H[:, 0] / np.sqrt(GAIN) for H in channels_of(plan, range(drops)))


def test_each_receiver_gets_the_sum_over_senders_and_the_downlink_is_the_reciprocal():
    plan = job({"network.bs_antennas": [1, 4, 2, 3], "network.ue_antennas": [2, 1, 3]}).plan
    medium = medium_for(plan, range(2))
    rng = np.random.default_rng(0)
    H = [[medium.H[:, 0, rows, columns] for columns in medium.rows["ue"]] for rows in medium.rows["bs"]]
    up = {k: gaussian(rng, 2, N, 5) for k, N in enumerate((2, 1, 3)) if k != 1}  # ue-1 is silent
    down = {b: gaussian(rng, 2, M, 5) for b, M in enumerate((1, 4, 2, 3))}
    at_bs = medium.carry(UPLINK, medium.stack("ue", 5, [up[0], None, up[2]]), None)
    at_ue = medium.carry(DOWNLINK, medium.stack("bs", 5, list(down.values())), None)
    for b, rows in enumerate(medium.rows["bs"]):
        np.testing.assert_allclose(at_bs[:, rows], sum(H[b][k] @ X for k, X in up.items()))
    for k, rows in enumerate(medium.rows["ue"]):
        np.testing.assert_allclose(at_ue[:, rows], sum(H[b][k].conj().mT @ X for b, X in down.items()))


def test_noise_is_white_fresh_and_of_the_receivers_power():
    plan = job({"network.bs_noise_dbm": -90, "network.ue_noise_dbm": -100}).plan

    def draw(kind, iteration=0, phase="x"):
        return noise(
            plan.setup, Streams(plan.air_settings.key), range(50), Slot(0, iteration, phase), kind, 200
        )

    Z = draw(UPLINK)
    assert np.mean(abs(Z) ** 2) == pytest.approx(1e-12, rel=0.02, abs=0)
    assert np.mean(abs(draw(DOWNLINK)) ** 2) == pytest.approx(1e-13, rel=0.02, abs=0)
    for other in (Z.conj(), np.roll(Z, 1, 0), np.roll(Z, 1, 1), draw(UPLINK, 1), draw(UPLINK, 0, "y")):
        assert abs(np.mean(Z * other.conj())) < 0.02e-12


def test_rates_follow_the_papers_sinr_from_the_saved_state(tmp_path):
    sets = {"network.bs_antennas": [1, 4, 2, 3], "network.ue_antennas": [2, 1, 3]}
    run_into(tmp_path, sets, drops=3, batch=2, save_state=True)
    state = np.load(tmp_path / "state.npz")
    rates = np.load(tmp_path / "results.npz")["rates"]
    H = state["H"]
    W = state["W"]
    v = state["v"]
    assert (H.shape, W.shape, v.shape) == ((3, 4, 3, 4, 3), (3, 4, 4, 3), (3, 3, 3))
    assert not H[:, 0, :, 1:].any() and H[:, 1, 2].all()
    power = abs(np.einsum("dkn,dbkmn,dbmj->dkj", v.conj(), H.conj(), W)) ** 2
    signal = np.einsum("dkk->dk", power)
    sinr = signal / (power.sum(2) - signal + 10**-12.5 * (abs(v) ** 2).sum(2))
    np.testing.assert_allclose(rates[:, -1], np.log2(1 + sinr), rtol=1e-8)


def test_rayleigh_fading_has_the_papers_path_loss():
    power = abs(next(link({}))) ** 2
    assert power.mean() == pytest.approx(1, abs=0.02)
    assert (power**2).mean() == pytest.approx(2, abs=0.1)


def test_the_exponent_and_the_gain_scale_every_link():
    changed = next(link({"channel.path_loss_exponent": 2, "channel.gain_db": -6}, 3))
    np.testing.assert_allclose(changed, next(link({}, 3)) * np.sqrt(DISTANCE**1.67 * 10**-0.6))


def test_shadowing_is_log_normal_and_the_same_on_all_antennas():
    shadow_db = 20 * np.log10(abs(next(link({"channel.shadowing_db": 8})) / next(link({}))))
    assert np.ptp(shadow_db, axis=(1, 2)).max() < 1e-9
    assert (shadow_db.mean(), shadow_db.std()) == pytest.approx((0, 8), abs=0.4)


def test_rician_fading_has_its_k_factor_and_points_at_the_ue():
    H = next(link({"channel.rician_k_db": 7}))
    k = 10**0.7
    assert np.mean(abs(H) ** 2) == pytest.approx(1, abs=0.02)
    assert np.mean(abs(H) ** 4) == pytest.approx((2 + 4 * k + k * k) / (1 + k) ** 2, abs=0.04)
    neighbours = np.mean(H[:, 1:] * H[:, :-1].conj())
    assert neighbours == pytest.approx(k / (1 + k) * np.exp(1j * np.pi * 30 / DISTANCE), abs=0.02)


def test_antenna_correlation_is_exponential():
    H = next(link({"channel.bs_correlation": 0.7, "channel.ue_correlation": 0.4}))
    lag = abs(np.arange(4)[:, None] - np.arange(4))
    np.testing.assert_allclose((H @ H.conj().mT).mean(0) / 2, 0.7**lag, atol=0.05)
    np.testing.assert_allclose((H.conj().mT @ H).mean(0) / 4, 0.4 ** lag[:2, :2], atol=0.05)


@pytest.mark.parametrize(
    ("bs", "sides"), [(25, (400, 400)), (6, (200, 100)), (2, (100, 100)), (1, (100, 100))]
)
def test_ues_fall_uniformly_where_the_bss_are_and_give_the_median_gain(bs, sides):
    air_settings = job(bs=bs).plan.air_settings
    ues = geometry.ue_positions(air_settings.model, air_settings.key, 1000, range(100)).reshape(-1, 3)
    np.testing.assert_allclose(ues[:, :2].std(0), np.array(sides) / np.sqrt(12), rtol=0.01)
    distance = np.linalg.norm(ues[:, None] - np.array(air_settings.model.bs_positions), axis=2)
    sampled = np.median((10**-3.05 * distance**-3.67).sum(1))
    assert geometry.median_gain(air_settings.model) == pytest.approx(sampled, rel=0.04, abs=0)
