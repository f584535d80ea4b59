"""The cyclic prefix: the air's blocks and scores, held against OFDM signals that are built in time."""

from itertools import pairwise

import numpy as np
import pytest

import airbed
from airlink.entropy import Streams
from airlink.scores import Design
from airlink.wire.messages import DOWNLINK, UPLINK
from channel_server.physics import prefix
from channel_server.physics.fading import Delays
from channel_server.physics.scorer import Scorer
from tests.channel_server.rig import medium_for
from tests.support import command, gaussian, job, rates_of, run_into, same

F = 4
SPACING = 60e3
SYMBOL_S = 1 / SPACING
PREFIX_S = 144 / 2048 / SPACING
FREQUENCIES = (np.arange(F) - (F - 1) / 2) * SPACING
NOISE = 10**-12.5
STATIONS = np.array([[0, 0, 10], [250, 0, 10], [400, 300, 10]])
TERMINALS = np.array([[30, 40, 0], [300, 200, 0]])
BAND = {"ofdm.subcarriers": F, "ofdm.spacing_khz": 60}
PLACED = {"network.bs_positions": STATIONS.tolist(), "network.ue_positions": TERMINALS.tolist()}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def waveform(X, t):
    """x(t) [..., antenna, len(t)] of the OFDM symbols X [..., antenna, T, F], each behind its prefix."""
    number, within = np.divmod(t, SYMBOL_S + PREFIX_S)
    sent = (number >= 0) & (number < X.shape[-2])
    waves = np.exp(2j * np.pi * FREQUENCIES * (within - PREFIX_S)[:, None])
    return (X[..., number.astype(int) % X.shape[-2], :] * waves).sum(axis=-1) * sent


def demodulated(X, delay, early, symbol):
    """The correlation [..., antenna, F] of x(t − delay) with each subcarrier, by quadrature."""
    start = symbol * (SYMBOL_S + PREFIX_S) + PREFIX_S
    opens, closes = start - early, start - early + SYMBOL_S
    jump = opens + (delay - opens) % (SYMBOL_S + PREFIX_S)
    total = 0
    for a, b in pairwise([opens, min(jump, closes), closes]):
        t = (a + b) / 2 + (b - a) / 2 * NODES
        waves = np.exp(-2j * np.pi * (t - start)[:, None] * FREQUENCIES)
        total = total + (waveform(X, t - delay) * WEIGHTS) @ waves * (b - a) / 2 / SYMBOL_S
    return total


class Network:
    """One drop of three BSs with 4 antennas and two UEs with 2: its medium, and its paths one by one."""

    def __init__(self, monkeypatch, spread_ns, clock_ns, sets=None):
        drawn = []
        scattered = Delays.scattered
        monkeypatch.setattr(Delays, "scattered", lambda own, taps: drawn.append(taps) or scattered(own, taps))
        keys = {"ofdm.delay_spread_ns": spread_ns, "radio.bs_clock_error_ns": clock_ns}
        plan = job(BAND | PLACED | keys | (sets or {}), bs=3, ues=2).plan
        self.medium = medium_for(plan, range(1))
        distance = np.linalg.norm(STATIONS[:, None] - TERMINALS, axis=2)
        taps = drawn[0].shape[3]
        self.gain = drawn[0][0] * np.sqrt(10**-3.05 * distance**-3.67 / taps)[:, :, None, None, None]
        excess = Streams(plan.air_settings.key).stream(0, "tap-delays").standard_exponential((3, 2, taps))
        self.delay = (distance - distance.min(axis=0))[..., None] / 299_792_458 + 1e-9 * spread_ns * excess
        self.clock = 1e-9 * self.medium.radios.clock_errors_ns[0] if clock_ns else np.zeros(3)
        self.early = min(4e-9 * clock_ns, PREFIX_S / 2)

    def heard(self, kind, X, symbol):
        """[..., antenna, F] for X [..., antenna, T, F]. The DL carries conjugates, through Hᵀ."""
        Y = np.zeros((*X.shape[:-3], 4 if kind == DOWNLINK else 12, F), complex)
        for b, k, n in np.ndindex(self.delay.shape):
            at_bs, at_ue = slice(4 * b, 4 * b + 4), slice(2 * k, 2 * k + 2)
            gain, delay = self.gain[b, k, n], self.delay[b, k, n]
            if kind == DOWNLINK:
                sent = X[..., at_bs, :, :].conj()
                Y[..., at_ue, :] += (
                    gain.T @ demodulated(sent, delay + self.clock[b], self.early, symbol)
                ).conj()
            else:
                Y[..., at_bs, :] += gain @ demodulated(
                    X[..., at_ue, :, :], delay - self.clock[b], self.early, symbol
                )
        return Y


# Propagation alone; with taps and clocks; with early signals too; and with paths that are over a symbol off.
CASES = [(0, 0), (300, 50), (600, 1500), (8000, 9000)]


@pytest.mark.parametrize(("spread_ns", "clock_ns"), CASES)
@pytest.mark.parametrize(("kind", "antennas"), [(UPLINK, 4), (DOWNLINK, 12)])
def test_a_signal_in_time_gives_the_airs_block(monkeypatch, spread_ns, clock_ns, kind, antennas):
    network = Network(monkeypatch, spread_ns, clock_ns)
    X = gaussian(np.random.default_rng(0), antennas, 3, F)
    in_time = np.stack([network.heard(kind, X, symbol) for symbol in range(3)], axis=1)
    on_air = network.medium.carry(kind, X.reshape(1, antennas, -1), None).reshape(in_time.shape)
    assert network.medium.leakage(kind == DOWNLINK)
    assert np.abs(on_air - in_time).max() < 1e-10 * np.abs(on_air).max()


def test_data_is_a_piece_of_an_endless_stream(monkeypatch):
    network = Network(monkeypatch, 600, 1500)
    X = gaussian(np.random.default_rng(0), 4, 2, F)
    in_time = np.stack([network.heard(UPLINK, np.tile(X, (1, 3, 1)), symbol) for symbol in (2, 3)], axis=1)
    on_air = network.medium.carry(UPLINK, X.reshape(1, 4, -1), None, data=True).reshape(in_time.shape)
    assert np.abs(on_air - in_time).max() < 1e-10 * np.abs(on_air).max()


@pytest.mark.parametrize(("spread_ns", "clock_ns"), CASES)
@pytest.mark.parametrize("kind", [UPLINK, DOWNLINK])
def test_the_scores_are_those_of_signals_in_time(monkeypatch, spread_ns, clock_ns, kind):
    """Each symbol of each stream is sent alone, and so is each of each antenna's distortion."""
    monkeypatch.setattr(prefix, "_ROWS", 5)
    network = Network(monkeypatch, spread_ns, clock_ns, {"radio.evm_db": -20, "network.ue_streams": [2, 1]})
    rng = np.random.default_rng(1)
    W, v = gaussian(rng, F, 12, 3), gaussian(rng, 4, 2) * [[1, 1], [1, 1], [1, 0], [1, 0]]
    by_stream = np.zeros((F, 4, 3), complex)
    by_stream[:, :2, :2], by_stream[:, 2:, 2] = v[:2], v[2:, 0]
    send, take = (W, by_stream) if kind == DOWNLINK else (by_stream, W)
    distortion = np.diag(np.sqrt(0.01 * (np.abs(send) ** 2).sum(axis=2).mean(axis=0)))
    send = np.concatenate([send, np.tile(distortion, (F, 1, 1))], axis=2)
    T, now = (7, 4) if spread_ns > 1000 else (3, 1)
    X = np.einsum("maj,tu,mn->jtmaun", send, np.eye(T), np.eye(F))
    gains = np.einsum("nas,jtman->snjtm", take.conj(), network.heard(kind, X, now))
    own = np.einsum("snsn->sn", gains[:, :, :3, now])
    noise = NOISE * (np.abs(take) ** 2).sum(axis=1).T
    total = (np.abs(gains) ** 2).sum(axis=(2, 3, 4)) + noise
    due = np.log2(total / (total - np.abs(own) ** 2)).mean(axis=1)

    scorer, design = Scorer(network.medium), Design(W[None], v[None], W[None], v[None])
    rates = scorer.rates(design) if kind == DOWNLINK else scorer.uplink_rates(design)
    same(rates[0], [due[0] + due[1], due[2]])
    if kind == UPLINK:
        terms = scorer.uplink_hardening_terms(design).reshape(4, F, 3)[:3]
        np.testing.assert_allclose(terms[..., 0] + 1j * terms[..., 1], own / np.sqrt(NOISE))
        np.testing.assert_allclose(terms[..., 2], total / NOISE)


def test_the_downlinks_hardening_terms_have_the_interference_that_its_rates_have():
    sets = BAND | {"network.ue_antennas": 1, "ofdm.delay_spread_ns": 2000}
    scorer = Scorer(medium_for(job(sets).plan, range(2)))
    design = Design(gaussian(np.random.default_rng(0), 2, 16, 3), np.ones((2, 3, 1), complex))
    real, imaginary, power = np.moveaxis(scorer.hardening_terms(design).reshape(2, 3, F, 3), 3, 0)
    same(np.log2((power + 1) / (power + 1 - real**2 - imaginary**2)).mean(axis=2), scorer.rates(design))


def test_delays_within_the_prefix_cost_nothing():
    sets = BAND | {"ofdm.delay_spread_ns": 30, "radio.bs_clock_error_ns": 30, "score.uplink": True}
    medium = medium_for(job(sets).plan, range(20))
    assert medium.leakage(downlink=True) is None
    assert medium.leakage(downlink=False) is None
    assert np.array_equal(rates_of(sets), rates_of(sets | {"ofdm.cyclic_prefix": "ideal"}))


def test_the_paths_add_up_to_a_moving_channel_with_a_line_of_sight():
    sets = {
        "ofdm.delay_spread_ns": 500,
        "channel.rician_k_db": 3,
        "channel.speed_kmh": 90,
        "channel.gain_db": 90,
    }
    medium = medium_for(job(BAND | sets | {"channel.bs_correlation": 0.5}).plan, range(2))
    medium.move_to(3)
    paths = medium.source.paths
    turned = np.exp(-2j * np.pi * FREQUENCIES * paths.delays_s[1][..., None])
    same(np.einsum("bklmn,bklf->fbmkn", paths.gains(1), turned).reshape(F, 16, 6), medium.H[1])


def test_a_wide_band_is_summed_by_fft_to_the_same_result(monkeypatch):
    sets = BAND | {"ofdm.delay_spread_ns": 2000}
    dense = rates_of(sets, iterations=2)
    monkeypatch.setattr(prefix, "_DENSE", 1)
    same(rates_of(sets, iterations=2), dense)


def test_the_audit_recomputes_the_blocks(tmp_path):
    sets = {
        "ofdm.delay_spread_ns": 20_000,
        "radio.bs_clock_error_ns": 3000,
        "radio.evm_db": -20,
        "channel.speed_kmh": 50,
        "channel.rician_k_db": 0,
        "network.bs_antennas": [2, 1],
        "network.ue_antennas": [1, 2],
        "score.uplink": True,
        "data.symbols": 64 * F,
        "run.record": True,
    }
    run_into(tmp_path, BAND | sets, scheme="ota-wideband", bs=2, ues=2, iterations=1, drops=2)
    assert "blocks recomputed" in command("audit", tmp_path).stdout
    assert airbed.load(tmp_path).scenario.ofdm.cyclic_prefix == "normal"
