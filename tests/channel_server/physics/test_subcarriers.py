"""The OFDM air, held against sums over state.npz. test_prefix.py holds it against signals in time."""

from itertools import islice

import numpy as np
import pytest
from scipy.special import j0

import airbed
from tests.bounds_rig import jackknifed
from tests.channel_server.rig import channels_of, medium_for
from tests.support import job, rates_of, run_into, same, simulate

F = 8
SPACING = 60e3
BAND = {"ofdm.subcarriers": F, "ofdm.spacing_khz": 60}
FREQUENCIES = (np.arange(F) - (F - 1) / 2) * SPACING
NOISE = 10**-12.5
ROUGH = BAND | {
    "ofdm.delay_spread_ns": 200,
    "network.bs_antennas": [4, 2, 3, 4],
    "network.ue_antennas": [2, 1, 3],
    "network.ue_streams": [2, 1, 2],
    "radio.bs_clock_error_ns": 100,
    "radio.ue_phase_error_deg": 20,
    "radio.bs_gain_error_db": 1,
    "score.uplink": True,
}
OWNER = [0, 0, 1, 2, 2]


@pytest.mark.parametrize("scheme", ["ota", "ota-residual", "centralized-iterative"])
@pytest.mark.parametrize(
    "more", [{}, {"channel.speed_kmh": 30, "channel.rician_k_db": 3, "radio.evm_db": -25}]
)
def test_with_no_delays_the_rates_are_the_narrowband_ones(scheme, more):
    one_mast = {"network.bs_positions": [[50, 50, 10]] * 4, "training.pilot_length": 2 * F} | more
    one_mast |= {"channel.interval_ms": 0.05}
    flags = {"scheme": scheme, "drops": 3, "iterations": 4}
    np.testing.assert_allclose(rates_of(one_mast | BAND, **flags), rates_of(one_mast, **flags), atol=1e-7)


def test_one_subcarrier_is_the_narrowband_air():
    moving = {"channel.speed_kmh": 60, "channel.interval_ms": 0.05}
    same(rates_of(moving | {"ofdm.subcarriers": 1, "ofdm.delay_spread_ns": 100}), rates_of(moving))


def link(sets, iterations=1):
    """One link of unit gain, [iteration, drop, F, 4, 2]."""
    one = {"network.bs_positions": [[0, 0, 0]], "network.ue_positions": [[1, 0]], "channel.gain_db": 30.5}
    plan = job(BAND | one | sets, bs=1, ues=1).plan
    return np.array(list(islice(channels_of(plan, range(1500)), iterations)))


@pytest.mark.parametrize("k", [0, 2])
def test_the_taps_have_an_exponential_profile_and_the_line_of_sight_no_excess(k):
    (H,) = link({"ofdm.delay_spread_ns": 1000} | ({"channel.rician_k_db": 10 * np.log10(k)} if k else {}))
    due = (k + 1 / (1 + 2j * np.pi * np.arange(F) * SPACING * 1e-6)) / (1 + k)
    np.testing.assert_allclose((H * H[:, :1].conj()).mean(axis=(0, 2, 3)), due, atol=0.04)


def test_every_subcarrier_moves_as_jakes_says():
    H = link({"ofdm.delay_spread_ns": 1000, "channel.speed_kmh": 100, "channel.interval_ms": 0.5}, 4)
    due = j0(2 * np.pi * 100 / 3.6 * 3.5e9 / 299_792_458 * 0.5e-3 * np.arange(4))
    np.testing.assert_allclose((H * H[:1].conj()).mean(axis=(1, 3, 4)), np.tile(due, (F, 1)).T, atol=0.04)


def test_clock_errors_have_their_deviation():
    plan = job(BAND | {"radio.bs_clock_error_ns": 30}).plan
    errors = medium_for(plan, range(500)).radios.clock_errors_ns
    assert (errors.mean(), errors.std()) == pytest.approx((0, 30), abs=1.5)


def mean_rates(G, noise):
    """From the gains [drop, F, stream, stream]: each UE's rate, and its hardening bound over the drops."""
    own = np.diagonal(G, axis1=2, axis2=3)
    total = (np.abs(G) ** 2).sum(axis=3) + noise
    each = np.log2(total / (total - np.abs(own) ** 2))

    def by_ue(rates):
        return np.add.reduceat(rates.mean(axis=-2), [0, 2, 3], axis=-1)

    def bound(own, total):
        return by_ue(np.log2(total.mean(axis=0) / (total.mean(axis=0) - np.abs(own.mean(axis=0)) ** 2)))

    return by_ue(each), jackknifed(bound, own, total)


@pytest.mark.parametrize("scheme", ["ota", "ota-wideband"])
def test_every_score_follows_from_the_state(tmp_path, scheme):
    sets = ROUGH | {"radio.evm_db": -20, "channel.realisations": 10, "ofdm.cyclic_prefix": "ideal"}
    run_into(tmp_path, sets, scheme=scheme, iterations=3, batch=2, save_state=True)
    result = airbed.load(tmp_path)
    state = result.state
    assert state.H.shape == (10, F, 4, 3, 4, 3)
    assert state.W.shape == state.V.shape == ((10, F, 4, 4, 5) if scheme == "ota-wideband" else (10, 4, 4, 5))
    W, V = (np.broadcast_to(one.reshape(10, -1, 4, 4, 5), (10, F, 4, 4, 5)) for one in (state.W, state.V))
    late = np.exp(-2j * np.pi * FREQUENCIES[:, None] * 1e-9 * state.bs_clock_error_ns[:, None])
    late = late[..., None, None, None]

    h = np.einsum("dfbsmn,dsn->dfsbm", (state.H * late)[:, :, :, OWNER], state.v).conj()
    sent = state.bs_radio[:, None, ..., None] * W
    distortion = 0.01 * np.einsum(
        "dfsbm,dbm->dfs", np.abs(h) ** 2, (np.abs(sent) ** 2).sum(axis=4).mean(axis=1)
    )
    noise = distortion + NOISE * (np.abs(state.v) ** 2).sum(axis=2)[:, None]
    rates, _ = mean_rates(np.einsum("dfsbm,dfbmj->dfsj", h, sent), noise)
    same(result.rates[:, -1], rates)

    x = state.x * state.ue_radio[:, OWNER]
    heard = np.einsum("dfbms,dfbjmn->dfsjn", V.conj(), (state.H / late)[:, :, :, OWNER])
    noise = 0.01 * np.einsum("dfsjn,djn->dfs", np.abs(heard) ** 2, np.abs(x) ** 2)
    noise += NOISE * (np.abs(V) ** 2).sum(axis=(2, 3))
    rates, bound = mean_rates(np.einsum("dfsjn,djn->dfsj", heard, x), noise)
    same(result.uplink_rates[:, -1], rates)
    same(result.uplink_hardening_rates[0], bound)


def test_the_hardening_bound_is_the_mean_of_the_subcarriers_bounds(tmp_path):
    sets = BAND | {"network.ue_antennas": 1, "channel.realisations": 10}
    run_into(tmp_path, sets, scheme="ota-wideband", iterations=1, save_state=True)
    result = airbed.load(tmp_path)
    G = np.einsum("dfbkm,dfbmj->dfkj", result.state.H[..., 0].conj(), result.state.W)

    def bound(G):
        signal = np.abs(np.diagonal(G, axis1=2, axis2=3).mean(axis=0)) ** 2
        total = (np.abs(G) ** 2).sum(axis=3).mean(axis=0) + NOISE
        return np.log2(total / (total - signal)).mean(axis=0)

    same(result.hardening_rates[0], jackknifed(bound, G))


@pytest.mark.parametrize("scheme", ["ota", "ota-wideband"])
def test_the_data_phase_measures_the_scored_rates(scheme):
    sets = ROUGH | {"radio.evm_db": -30, "data.symbols": 4000 * F, "ofdm.delay_spread_ns": 1000}
    arrays = simulate(sets, scheme=scheme, iterations=3).arrays
    for way in ("", "uplink_"):
        measured = np.log2(1 + arrays[f"{way}data_sinr_measured"])
        np.testing.assert_allclose(measured, arrays[f"{way}rates"][:, -1], atol=0.08)


def test_a_drop_does_not_depend_on_its_batch(tmp_path):
    sets = ROUGH | {"channel.speed_kmh": 50}
    run_into(tmp_path, sets, scheme="ota-wideband", drops=3, batch=1, iterations=3)
    same(airbed.load(tmp_path).rates, rates_of(sets, scheme="ota-wideband", drops=3, iterations=3))


# After 20 iterations at F = τ = 32, as a mean of 60 drops, by an independent simulation of the same model.
@pytest.mark.system
@pytest.mark.parametrize(
    ("sets", "due"),
    [
        ({}, (79, 101, 95)),
        ({"ofdm.spacing_khz": 120, "ofdm.cyclic_prefix": "ideal"}, (55, 67, 60)),
        ({"ofdm.delay_spread_ns": 100}, (54, 70, 60)),
        ({"radio.bs_clock_error_ns": 30}, (78, 98, 93)),
    ],
)
def test_the_narrowband_schemes_lose_what_they_should_on_subcarriers(sets, due):
    flags = {"bs": 25, "ues": 16, "iterations": 20, "seed": 1}
    # `centralized` lies 2 to 5% above the reference, so the chance in only 60 drops can take it past 6%.
    drops = {"local-mmse": 60, "centralized": 200, "ota-residual": 60}
    found = [
        rates_of({"ofdm.subcarriers": 32} | sets, scheme=scheme, drops=n, **flags)[:, -1].sum(axis=1).mean()
        for scheme, n in drops.items()
    ]
    assert found == pytest.approx(due, rel=0.06)
