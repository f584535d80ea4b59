"""The paper's schemes keep the power limits by default, and still reach their rates."""

import numpy as np
import pytest

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.errors import BadInput
from airlink.wire.messages import Welcome
from channel_server.physics.large_scale import modelled_links
from nodes.maths import energy
from nodes.scheme import LimitedUE
from nodes.schemes.ota import step_size
from tests.support import gaussian, job, simulate

PAPERS = ("ota", "local-mmse", "backhaul", "centralized-iterative")


@pytest.mark.system
@pytest.mark.parametrize(
    ("scheme", "least"),
    [
        ("ota", {5: 140, 50: 178}),
        ("local-mmse", {19: 92}),
        ("backhaul", {19: 170}),
        ("centralized-iterative", {19: 162}),
    ],
)
def test_each_reaches_its_rates_on_the_papers_set_up(scheme, least):
    arrays = simulate(scheme=scheme, bs=25, ues=16, drops=60, iterations=max(least), seed=4711).arrays
    curve = arrays["rates"].sum(axis=2).mean(axis=0)
    assert all(curve[i] >= rate for i, rate in least.items()), curve
    assert not arrays["over_limit"].any()


@pytest.mark.parametrize("scheme", PAPERS)
@pytest.mark.parametrize(
    "network",
    [
        {"channel.shadowing_db": 20.0, "training.weights": [30.0, 1.0, 0.01]},
        {"training.pilots": "random", "training.pilot_length": 3, "network.ue_streams": [2, 1, 2]},
        {"training.power_scaling": 1.0, "ofdm.subcarriers": 3},
    ],
)
def test_nothing_is_handed_in_over_a_limit_on_any_network(scheme, network):
    arrays = simulate(network | {"training.power_limit": "measure"}, scheme=scheme, drops=3).arrays
    assert arrays["transmissions"].all()
    assert not arrays["over_limit"].any()


def test_both_uplinks_have_one_combiner_and_the_louder_is_at_the_limit():
    rng = np.random.default_rng(1)
    ue = LimitedUE(Welcome(job().plan.setup, b"s", b"o", 1.0), 1, range(3))
    ue.v = gaussian(rng, 3, 2, 1) * np.array([1e-3, 1, 1])[:, None, None]
    ue.Y = gaussian(rng, 3, 2, ue.tau) * np.array([1, 0.01, 100])[:, None, None]
    beta = dict.fromkeys(("ul1", "ul2"), np.full((3, 1, 1), 4.0))
    first, second = (ue.uplink(phase, beta) for phase in beta)
    u = first @ ue.p / (2 * ue.tau)
    np.testing.assert_allclose(second, 2 * u @ u.conj().mT @ ue.Y)
    np.testing.assert_allclose(u[0], ue.v[0])
    np.testing.assert_allclose([energy(first)[1], energy(second)[2]], ue.power * ue.tau)
    np.testing.assert_allclose(ue.report(("ul1", "ul2"))["ul1"], energy(ue.v))


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("phase", ["ul1", "ul2"])
def test_a_drop_alone_has_the_same_uplink_as_in_a_batch(phase, streams):
    rng = np.random.default_rng(2)
    welcome = Welcome(job({"network.ue_streams": streams}).plan.setup, b"s", b"o", 1.0)
    batch = LimitedUE(welcome, 1, range(3))
    batch.v = gaussian(rng, 3, 2, streams) * np.array([1e-3, 1, 1])[:, None, None]
    batch.Y = gaussian(rng, 3, 2, batch.tau) * np.array([1, 0.01, 100])[:, None, None]
    beta = {name: 1 + rng.random((3, 1, 1)) for name in ("ul1", "ul2")}
    for drop, due in enumerate(batch.uplink(phase, beta)):
        alone = LimitedUE(welcome, 1, range(drop, drop + 1))
        alone.v, alone.Y = batch.v[drop, None], batch.Y[drop, None]
        block = alone.uplink(phase, {name: values[drop, None] for name, values in beta.items()})
        np.testing.assert_array_equal(block[0], due)


def test_the_step_falls_unless_it_is_set_and_keeps_up_with_motion():
    def steps(sets):
        return [step_size(job(sets).plan.setup, i, 0.3) for i in (0, 12, 1000)]

    assert steps({}) == [0.3, 0.15, 0.02]
    assert steps({"training.step": 0.1}) == [0.1] * 3
    assert steps({"channel.speed_kmh": 5.0}) == [0.3, 0.15, 0.15]


@pytest.mark.parametrize(
    "network",
    [
        {},
        {"channel.shadowing_db": 8.0},
        {"network.layout": "random", "network.area_m": 300.0, "network.wrap_around": True},
        {"network.ue_positions": [[10.0, 20.0], [50.0, 50.0], [90.0, 5.0]]},
    ],
)
def test_the_statistical_beta_is_from_the_median_of_the_gains_that_drops_have(network):
    plan = job(network).plan
    gains = modelled_links(plan.air_settings.model, b"any", 3, 4, range(1500)).gain.sum(axis=1)
    room = (16 / 3) / (100 / 16)  # BS antennas for each UE, over the paper's
    assert plan.schedule.scaling.fixed == pytest.approx(
        0.1 * 2 * 1.0 * np.median(gains) * room, rel=0.12, abs=0
    )


def test_the_papers_set_up_has_this_beta():
    assert job(bs=25, ues=16).plan.schedule.scaling.fixed == pytest.approx(2.8e-10, rel=0.03, abs=0)


@pytest.mark.parametrize("scheme", ["mr", "lp-mmse"])
def test_the_books_average_keeps_its_rates_and_cannot_be_enforced(scheme):
    average = {"training.options.normalise": "average"}
    assert job(average, scheme=scheme).scenario.training.power_limit == "measure"
    assert job(scheme=scheme).scenario.training.power_limit == "enforce"
    arrays = simulate(average, scheme=scheme, drops=8).arrays
    assert arrays["bs_power_peak_w"].max() > 1.1
    with pytest.raises(BadInput, match=r'only on average.*"drop"'):
        job(average | {"training.power_limit": "enforce"}, scheme=scheme)


def test_a_scenario_of_format_1_moves_by_jakess_model(tmp_path):
    (tmp_path / "old.toml").write_text("format = 1\n[channel]\nspeed_kmh = 30.0\n")
    old = job_for(load_scenario(tmp_path / "old.toml", {"run.seed": 1}))
    new = job_for(load_scenario(None, {"channel.speed_kmh": 30.0, "run.seed": 1}))
    assert old.scenario == new.scenario and old.scenario.channel.motion == "jakes"
    assert not old.warnings
