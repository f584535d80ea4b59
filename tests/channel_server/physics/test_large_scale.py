"""Layouts, shadowing, local scattering, set-ups, pilots and clusters, and what each BS is told of them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.stats import kstest, norm

from airlink.errors import BadInput
from airlink.wire.messages import Order
from channel_server.physics import geometry
from channel_server.physics.large_scale import assign_pilots, clusters, correlation_roots
from channel_server.physics.medium import antenna_rows
from orchestrator.conductor import Conductor
from orchestrator.launchers.memory import Memory
from tests.channel_server.rig import channels_of, source_of
from tests.support import job

RANDOM = {"network.layout": "random", "network.area_m": 200}
WRAPPED = RANDOM | {"network.wrap_around": True}
SHADOWED = {"channel.shadowing_db": 4, "channel.shadowing_decorrelation_m": 9}
SCATTERED = {"channel.angular_spread_deg": 15}


def links(sets, drops, **flags):
    plan = job(sets, **flags).plan
    return source_of(plan, range(drops)).large_scale


def test_random_bss_and_ues_fall_uniformly_and_independently_in_the_square():
    air_settings = job(RANDOM).plan.air_settings
    bs = geometry.bs_positions(air_settings.model, air_settings.key, range(500))
    ues = geometry.ue_positions(air_settings.model, air_settings.key, 4, range(500))
    assert np.all(bs[..., 2] == 10) and not ues[..., 2].any()
    coordinates = np.concatenate([bs, ues], axis=1)[..., :2].reshape(500, -1)
    assert kstest(coordinates.ravel() / 200, "uniform").pvalue > 0.001
    np.testing.assert_allclose(np.corrcoef(coordinates.T), np.eye(16), atol=0.18)


@pytest.mark.parametrize(("spacing", "lines"), [({}, [250, 750]), ({"network.spacing_m": 100}, [450, 550])])
def test_a_grid_is_spread_over_a_given_area_or_centred_on_it(spacing, lines):
    model = job({"network.area_m": 1000} | spacing).plan.air_settings.model
    assert model.bs_positions == tuple((x, y, 10) for y in lines for x in lines)


def test_wrap_around_takes_the_nearest_of_nine_copies():
    air_settings = job(WRAPPED).plan.air_settings
    bs = geometry.bs_positions(air_settings.model, air_settings.key, range(50))
    ues = geometry.ue_positions(air_settings.model, air_settings.key, 3, range(50))
    shifts = np.array([[x, y, 0] for x in (-200, 0, 200) for y in (-200, 0, 200)])
    nearest = np.linalg.norm(ues[:, None, :, None] - bs[:, :, None, None] + shifts, axis=-1).min(axis=-1)
    np.testing.assert_allclose(links(WRAPPED, 50).gain, 10**-3.05 * nearest**-3.67)


@pytest.mark.parametrize(
    "sets",
    [
        RANDOM,
        WRAPPED,
        {"network.layout": "random"},
        {"network.area_m": 200, "network.wrap_around": True},
        RANDOM | {"network.ue_positions": [[0, 0, 2]] * 20 + [[100, 50, 30]] * 20},
    ],
)
def test_the_median_gain_is_that_of_many_set_ups(sets):
    many = links(sets | {"channel.path_loss_exponent": 2}, 500, bs=16, ues=40)
    assert geometry.median_gain(many.model) == pytest.approx(
        np.median(many.gain.sum(axis=1)), rel=0.05, abs=0
    )


def shadowing_db(sets, drops=3000):
    plain = sets | {"channel.shadowing_db": 0}
    return 10 * np.log10(links(sets, drops, bs=2, ues=4).gain / links(plain, drops, bs=2, ues=4).gain)


def test_shadowing_is_correlated_between_ues_also_over_the_edge_and_not_between_bss():
    places = {"network.ue_positions": [[0, 5], [0, 5], [9, 5], [191, 5]]}
    covariance = np.cov(shadowing_db(WRAPPED | SHADOWED | places).reshape(-1, 8).T)
    apart = np.array([[0, 0, 9, 9], [0, 0, 9, 9], [9, 9, 0, 18], [9, 9, 18, 0]])
    np.testing.assert_allclose(covariance / 16, np.kron(np.eye(2), 2 ** (-apart / 9)), atol=0.08)


def test_shadowing_that_reaches_around_the_area_keeps_its_deviation():
    sets = WRAPPED | SHADOWED | {"channel.shadowing_decorrelation_m": 2000}
    ratio = links(sets, 40, bs=50, ues=60).gain / links(WRAPPED, 40, bs=50, ues=60).gain
    assert (10 * np.log10(ratio)).std() == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize(("spread", "antennas"), [(15, 4), (2, 64), (50, 3)])
def test_local_scattering_is_its_double_integral(spread, antennas):
    root = correlation_roots(np.array([[[-30.0, 40, -20]]]), spread, antennas)[0, 0]
    azimuth = np.arctan2(40, -30)
    elevation = np.arctan2(20, 50)
    sigma = np.radians(spread)

    def part(function, lag):
        def integrand(a, b):
            phase = np.pi * lag * np.sin(azimuth + sigma * a) * np.cos(elevation + sigma * b)
            return function(phase) * np.exp(-(a * a + b * b) / 2) * peak

        return dblquad(integrand, -6, 6, -6, 6, epsabs=1e-6)[0]

    R = root @ root.conj().T
    peak = norm.pdf(0) ** 2
    for m, n in [(1, 1), (1, 2), (antennas - 1, 0)]:
        assert R[m, n] == pytest.approx(part(np.cos, m - n) + 1j * part(np.sin, m - n), abs=1e-5)


def test_no_spread_is_one_plane_wave():
    root = correlation_roots(np.array([[[30.0, 40, 0]]]), 0, 128)[0, 0]
    wave = np.exp(1j * np.pi * 0.8 * np.arange(128))
    np.testing.assert_allclose(root @ root.conj().T, np.outer(wave, wave.conj()), atol=1e-8)


@pytest.mark.parametrize(
    "sets",
    [
        {},
        WRAPPED | SHADOWED | SCATTERED,
        SCATTERED | {"channel.rician_k_db": 3, "channel.ue_correlation": 0.5},
        {"channel.rician_k_db": 3, "channel.bs_correlation": 0.7, "channel.gain_db": -7},
    ],
)
def test_a_bs_is_told_the_covariance_that_its_channels_have(sets):
    sizes = {"network.bs_antennas": [1, 4, 2, 3], "network.ue_antennas": [2, 1, 3]}
    plan = job(sets | sizes | {"channel.realisations": 3000}).plan
    drops = range(3000, 6000)
    H = next(channels_of(plan, drops))[:, 0]
    told = source_of(plan, drops).large_scale
    gain = told.state()["gain"][0]
    for b, rows in enumerate(antenna_rows(plan.setup.bs_antennas)):
        statistics = told.statistics(f"bs-{b}")
        assert statistics.serves.all() and np.all(statistics.pilot == [0, 1, 2])
        for k, columns in enumerate(antenna_rows(plan.setup.ue_antennas)):
            link = H[:, rows, columns]
            R = statistics.R[0, k]
            sampled = (link @ link.conj().mT).mean(axis=0) / link.shape[2]
            np.testing.assert_allclose(sampled, R, rtol=0, atol=0.07 * gain[b, k])
            np.testing.assert_allclose(R.diagonal(), gain[b, k])


def test_a_set_up_shares_all_but_its_fading_whatever_the_batch():
    plan = job(WRAPPED | SHADOWED | SCATTERED | {"channel.realisations": 3}).plan
    gain = source_of(plan, range(9)).large_scale.state()["gain"].reshape(3, 3, -1)
    assert np.all(gain == gain[:, :1]) and len(np.unique(gain)) == gain.size / 3
    whole = next(channels_of(plan, range(9)))
    assert len(np.unique(whole)) == whole.size
    for drops in (range(2, 7), range(4, 5), range(7, 9)):
        assert np.array_equal(next(channels_of(plan, drops)), whole[drops.start : drops.stop])


def test_pilots_and_clusters_follow_the_rules_on_a_worked_example():
    gain = np.array([[9.0, 2, 8, 1, 7], [1, 5, 3, 6, 2], [0.1, 0.2, 0.3, 0.1, 0.05]])
    pilot = assign_pilots(gain, 2)
    # At their strongest BSs, ue-2 sees 9 against 2, ue-3 sees 1 against 8, and ue-4 sees 10 against 10.
    assert pilot.tolist() == [0, 1, 1, 0, 0]
    serves = clusters(gain, pilot)
    assert serves.astype(int).tolist() == [[1, 0, 1, 0, 1], [0, 1, 0, 1, 0], [1, 0, 1, 0, 0]]
    assert assign_pilots(gain, 8).tolist() == [0, 1, 2, 3, 4]


def test_statistics_come_once_in_a_batch_and_again_after_a_restart():
    plan = job(faults=["restart:bs-1@2,after=2", "partition:bs-2@0-1"]).plan
    plan = replace(plan, setup=replace(plan.setup, statistics=True))
    told = []

    class Watched(Memory):
        def deliver(self, name, order: Order):
            if order.statistics:
                told.append((order.slot.drop, name, order.slot.iteration))
                assert (order.statistics.R is None) == name.startswith("ue")
            super().deliver(name, order)

    with Watched(plan) as launcher:
        conductor = Conductor(plan, launcher, lambda event: None)
        conductor.start(None)
        conductor.run(range(2))
        conductor.run(range(2, 3))
    due = [(node, 2 if node == "bs-2" else 0) for node in plan.setup.nodes] + [("bs-1", 4)]
    assert sorted(told) == sorted((drop, *one) for drop in (0, 2) for one in due)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        ({"network.wrap_around": True}, "Set network.area_m"),
        (SCATTERED | {"channel.bs_correlation": 0.5}, "Remove one"),
        ({"channel.realisations": 4, "run.drops": 6}, "such as 8"),
        (RANDOM | {"network.bs_positions": [[0, 0]] * 4}, "both place the BSs"),
        ({"network.area_m": 50, "network.ue_positions": [[0, 0], [1, 1], [-1, 3]]}, "outside the square"),
        ({"network.area_m": 50, "network.spacing_m": 60}, "do not fit"),
        ({"radio.drift_deg": 1, "training.tolerance": 0.01}, "would hide radio.drift_deg"),
    ],
)
def test_a_world_that_makes_no_sense_is_refused(sets, words):
    with pytest.raises(BadInput, match=words):
        job(sets)
