"""The OFDM air, held against a signal in time and against sums over state.npz."""

from itertools import islice

import numpy as np
import pytest
from scipy.special import j0

import airbed
from airlink.entropy import Streams
from airlink.wire.messages import DOWNLINK, UPLINK
from channel_server.physics.fading import Delays
from tests.channel_server.rig import channels_of, medium_for
from tests.support import gaussian, job, rates_of, run_into, same, simulate

F = 8
SPACING = 60e3
BAND = {"ofdm.subcarriers": F, "ofdm.spacing_khz": 60}
FREQUENCIES = (np.arange(F) - (F - 1) / 2) * SPACING
NOISE = 10**-12.5
STATIONS = np.array([[0, 0, 10], [250, 0, 10], [400, 300, 10]])
TERMINALS = np.array([[30, 40, 0], [300, 200, 0]])
PLACED = {"network.bs_positions": STATIONS.tolist(), "network.ue_positions": TERMINALS.tolist()}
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


def waveform(X, prefix_s):
    """The signal x(t) [antenna, len(t)] of a block's OFDM symbols, each behind its cyclic prefix."""
    symbols = X.reshape(len(X), -1, F)

    def at(t):
        number, within = np.divmod(t, 1 / SPACING + prefix_s)
        sent = (number >= 0) & (number < symbols.shape[1])
        waves = np.exp(2j * np.pi * FREQUENCIES * (within - prefix_s)[:, None])
        return (symbols[:, number.astype(int) % symbols.shape[1]] * waves).sum(axis=-1) * sent

    return at


def demodulated(paths, length, prefix_s):
    """What a receiver makes of paths (gain, delay, signal). It samples from half the prefix on."""
    within = np.arange(F) / (F * SPACING) - prefix_s / 2
    t = (np.arange(length)[:, None] * (1 / SPACING + prefix_s) + prefix_s + within).ravel()
    y = sum(gain @ signal(t - delay) for gain, delay, signal in paths).reshape(-1, length, F)
    return (y @ np.exp(-2j * np.pi * within[:, None] * FREQUENCIES) / F).reshape(len(y), -1)


@pytest.mark.parametrize(("prefix_s", "long_enough"), [(8e-6, True), (1e-6, False)])
def test_a_signal_in_time_with_a_cyclic_prefix_gives_the_airs_block(monkeypatch, prefix_s, long_enough):
    drawn = []
    scattered = Delays.scattered
    monkeypatch.setattr(Delays, "scattered", lambda self, taps: drawn.append(taps) or scattered(self, taps))
    sets = BAND | PLACED | {"ofdm.delay_spread_ns": 300, "radio.bs_clock_error_ns": 200}
    plan = job(sets, bs=3, ues=2).plan
    medium = medium_for(plan, range(1))
    distance = np.linalg.norm(STATIONS[:, None] - TERMINALS, axis=2)
    gain = drawn[0][0] * np.sqrt(10**-3.05 * distance**-3.67 / 8)[:, :, None, None, None]
    excess = 300e-9 * Streams(plan.air_settings.key).stream(0, "tap-delays").standard_exponential((3, 2, 8))
    delay = (distance - distance.min(axis=0))[..., None] / 299_792_458 + excess
    clock = 1e-9 * medium.radios.clock_errors_ns[0]
    rng = np.random.default_rng(0)
    up = gaussian(rng, 2, 2, 3 * F)
    down = gaussian(rng, 3, 4, 3 * F)

    at_bs = [
        [(gain[b, k, n], delay[b, k, n] - clock[b], waveform(up[k], prefix_s)) for k, n in np.ndindex(2, 8)]
        for b in range(3)
    ]
    # The paper writes the downlink as Hᴴ. So the radios send and hear the conjugates, through Hᵀ.
    sent = [waveform(X.conj(), prefix_s) for X in down]
    at_ue = [
        [(gain[b, k, n].T, delay[b, k, n] + clock[b], sent[b]) for b, n in np.ndindex(3, 8)] for k in range(2)
    ]
    for kind, X, receivers in ((UPLINK, up, at_bs), (DOWNLINK, down, at_ue)):
        in_time = np.concatenate([demodulated(paths, 3, prefix_s) for paths in receivers])
        on_air = medium.carry(kind, X.reshape(1, -1, 3 * F), None)[0]
        error = (
            np.abs(on_air - (in_time.conj() if kind == DOWNLINK else in_time)).max() / np.abs(on_air).max()
        )
        assert error < 1e-10 if long_enough else error > 1e-3


@pytest.mark.parametrize("scheme", ["ota", "ota-residual", "centralized-iterative"])
@pytest.mark.parametrize(
    "more", [{}, {"channel.speed_kmh": 30, "channel.rician_k_db": 3, "radio.evm_db": -25}]
)
def test_with_no_delays_the_rates_are_the_narrowband_ones(scheme, more):
    one_mast = {"network.bs_positions": [[50, 50, 10]] * 4, "training.pilot_length": 2 * F} | more
    flags = {"scheme": scheme, "drops": 3, "iterations": 4}
    np.testing.assert_allclose(rates_of(one_mast | BAND, **flags), rates_of(one_mast, **flags), atol=1e-7)


def test_one_subcarrier_is_the_narrowband_air():
    moving = {"channel.speed_kmh": 60}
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
    bound = np.log2(total.mean(axis=0) / (total.mean(axis=0) - np.abs(own.mean(axis=0)) ** 2))
    return (np.add.reduceat(rates.mean(axis=-2), [0, 2, 3], axis=-1) for rates in (each, bound))


@pytest.mark.parametrize("scheme", ["ota", "ota-wideband"])
def test_every_score_follows_from_the_state(tmp_path, scheme):
    sets = ROUGH | {"radio.evm_db": -20, "channel.realisations": 3}
    run_into(tmp_path, sets, scheme=scheme, iterations=3, batch=2, save_state=True)
    result = airbed.load(tmp_path)
    state = result.state
    assert state.H.shape == (3, F, 4, 3, 4, 3)
    assert state.W.shape == state.V.shape == ((3, F, 4, 4, 5) if scheme == "ota-wideband" else (3, 4, 4, 5))
    W, V = (np.broadcast_to(one.reshape(3, -1, 4, 4, 5), (3, F, 4, 4, 5)) for one in (state.W, state.V))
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
    sets = BAND | {"network.ue_antennas": 1, "channel.realisations": 4}
    run_into(tmp_path, sets, scheme="ota-wideband", iterations=1, save_state=True)
    result = airbed.load(tmp_path)
    G = np.einsum("dfbkm,dfbmj->dfkj", result.state.H[..., 0].conj(), result.state.W)
    signal = np.abs(np.diagonal(G, axis1=2, axis2=3).mean(axis=0)) ** 2
    total = (np.abs(G) ** 2).sum(axis=3).mean(axis=0) + NOISE
    same(result.hardening_rates[0], np.log2(total / (total - signal)).mean(axis=0))


@pytest.mark.parametrize("scheme", ["ota", "ota-wideband"])
def test_the_data_phase_measures_the_scored_rates(scheme):
    sets = ROUGH | {"radio.evm_db": -30, "data.symbols": 4000 * F}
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
        ({"ofdm.spacing_khz": 15}, (90, 126, 129, 121)),
        ({}, (79, 101, 103, 95)),
        ({"ofdm.spacing_khz": 120}, (55, 67, 68, 60)),
        ({"ofdm.delay_spread_ns": 100}, (54, 70, 65, 60)),
        ({"radio.bs_clock_error_ns": 30}, (78, 98, 100, 93)),
    ],
)
def test_the_narrowband_schemes_lose_what_they_should_on_subcarriers(sets, due):
    flags = {"bs": 25, "ues": 16, "iterations": 20, "seed": 1}
    # `centralized` lies 2 to 5% above the reference, so the chance in only 60 drops can take it past 6%.
    drops = {"local-mmse": 60, "centralized": 200, "ota": 60, "ota-residual": 60}
    found = [
        rates_of({"ofdm.subcarriers": 32} | sets, scheme=scheme, drops=n, **flags)[:, -1].sum(axis=1).mean()
        for scheme, n in drops.items()
    ]
    assert found == pytest.approx(due, rel=0.06)
