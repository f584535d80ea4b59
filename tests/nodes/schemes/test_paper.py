"""The schemes against the paper's equations, written out again with loops and bisection."""

from functools import partial

import numpy as np
import pytest

from airlink.wire.messages import Welcome
from nodes.loading import catalogue
from nodes.maths import at_power, energy, herm, solve_joint
from nodes.scheme import Heard
from nodes.schemes import ota
from nodes.signals.pilot_books import orthogonal_book, random_book
from tests.support import gaussian, job

B = 3
K = 4
M = 2
N = 2


def parties(name, sets):
    ready = job({"network.bs_antennas": M, **sets}, scheme=name, bs=B, ues=K)
    scheme = catalogue.load(ready.plan.source)
    welcome = Welcome(ready.plan.setup, b"s", b"o", 1.0)
    cpu = scheme.cpu and scheme.cpu(welcome, 0, range(1))
    return (
        [scheme.bs(welcome, b, range(1)) for b in range(B)],
        [scheme.ue(welcome, k, range(1)) for k in range(K)],
        cpu,
    )


def paper_update(Y1, Y2, P, W, beta1, beta2, noise, power, alpha):
    """The OTA precoder of the paper's Section V, one UE at a time."""
    tau = len(P)

    def solution(dual):
        matrix = Y1 @ Y1.conj().T + tau * (beta1 * dual - noise) * np.eye(len(Y1))
        columns = []
        for k in range(P.shape[1]):
            p = P[:, k]
            w = W[:, k]
            right = (
                Y1 @ (np.sqrt(beta1) * p + Y1.conj().T @ w)
                - beta1 / np.sqrt(beta2) * Y2 @ p
                - tau * noise * w
            )
            columns.append(np.linalg.inv(matrix) @ right)
        return np.stack(columns, axis=1)

    low = max(0, (noise - np.linalg.eigvalsh(Y1 @ Y1.conj().T)[0] / tau) / beta1)
    high = low + 1e9
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(solution(middle)) ** 2 > power else (low, middle)
    return (1 - alpha) * W + alpha * solution(high)


@pytest.mark.parametrize("pilots", ["orthogonal", "random"])
@pytest.mark.parametrize("amplitude", [4e-7, 1e-4])  # at the noise, where A is indefinite, and far above
def test_the_ota_update_is_the_papers(pilots, amplitude):
    rng = np.random.default_rng(1)
    bs = parties("ota", {"training.pilots": pilots, "training.step": 0.3})[0][0]
    bs.W = W = at_power(gaussian(rng, 1, M, K), 0.7)
    Y1, Y2 = amplitude * gaussian(rng, 2, 1, M, bs.tau)
    beta = {"ul1": np.full((1, 1, 1), 1.4e-9), "ul2": np.full((1, 1, 1), 3e-9)}
    bs.update(Heard(0, {"ul1": Y1, "ul2": Y2}, beta))
    expected = paper_update(Y1[0], Y2[0], bs.P[0], W[0], 1.4e-9, 3e-9, bs.noise, bs.power, 0.3)
    np.testing.assert_allclose(bs.W[0], expected, rtol=1e-7)


class Noiseless:
    """The three phases with perfect CSI and fixed combiners, summed by hand."""

    def __init__(self, name, weights, step=0.2):
        rng = np.random.default_rng(2)
        sets = {"training.csi": "perfect", "training.weights": weights, "training.step": step}
        sets["network.ue_power_dbm"] = 90  # so that no combiner is shortened
        self.stations, self.ues, self.cpu = parties(name, sets)
        self.H = gaussian(rng, B, K, M, N) / 2
        for bs in self.stations:
            bs.W = at_power(gaussian(rng, 1, M, K), 1.0)
        for ue in self.ues:
            ue.v = gaussian(rng, 1, N, 1)
        self.h = np.array(
            [[(self.H[b, k] @ ue.v)[0, :, 0] for k, ue in enumerate(self.ues)] for b in range(B)]
        )

    def listen(self):
        for k, ue in enumerate(self.ues):
            ue.Y = sum(herm(self.H[b, k]) @ bs.downlink() for b, bs in enumerate(self.stations))
        beta = {"ul1": np.full((1, 1, 1), 2.0), "ul2": np.full((1, 1, 1), 5.0)}
        return [
            Heard(
                0,
                {p: sum(self.H[b, k] @ ue.uplink(p, beta) for k, ue in enumerate(self.ues)) for p in beta},
                beta,
            )
            for b in range(B)
        ]


def test_the_cross_term_from_the_air_is_the_one_from_all_channels(monkeypatch):
    weights = [1.0, 2.0, 0.5, 1.5]
    net = Noiseless("ota", weights)
    seen = []
    monkeypatch.setattr(ota, "solve_bounded", lambda A, R, power: seen.append(R[0]) or R)
    heard = net.listen()
    h = net.h
    W = [bs.W[0] for bs in net.stations]
    for b, bs in enumerate(net.stations):
        own = ota.BS(bs._batch_context, b, range(1))
        own.W = bs.W
        own.update(heard[b])
        for k in range(K):
            others = [c for c in range(B) if c != b]
            xi = sum(weights[j] * h[b, j] * np.vdot(h[c, j], W[c][:, k]) for c in others for j in range(K))
            np.testing.assert_allclose(weights[k] * h[b, k] - seen[b][:, k], xi, atol=1e-12)


@pytest.mark.parametrize("name", ["ota", "backhaul"])
def test_distributed_schemes_converge_to_the_centralized_solution_for_fixed_combiners(name):
    weights = [1.0, 2.0, 0.5, 1.5]
    net = Noiseless(name, weights)
    for _ in range(1500):
        heard = net.listen()
        if net.cpu:
            terms = {f"bs-{b}": bs.backhaul("terms", heard[b])["cpu"] for b, bs in enumerate(net.stations)}
            sums = net.cpu.backhaul("sums", Heard(0, backhaul={"terms": terms}))
            for b in range(B):
                heard[b].backhaul["sums"] = {"cpu": sums[f"bs-{b}"]}
        for bs, its in zip(net.stations, heard, strict=True):
            bs.update(its)
    h = net.h.transpose(0, 2, 1).reshape(1, B * M, K)
    root = np.sqrt(weights)
    central, duals = solve_joint(h * root, np.diag(root) + 0j, (M,) * B, 1.0, steps=5000, tolerance=1e-13)
    assert duals.min() > 1e-3  # every limit binds, so the solution is unique
    np.testing.assert_allclose(np.concatenate([bs.W for bs in net.stations], axis=1), central, atol=1e-5)


def test_pilots():
    book = orthogonal_book(8, (2, 1, 3))[0]
    np.testing.assert_allclose(book.conj().T @ book, 8 * np.eye(6), atol=1e-12)
    for make in (orthogonal_book, partial(random_book, key=b"", drops=range(3), realisations=1)):
        per_antenna, per_ue = (make(8, counts) for counts in ((2, 1, 3), (1, 1, 1)))
        np.testing.assert_array_equal(per_antenna[:, :, [0, 2, 3]], per_ue)
    np.testing.assert_allclose(
        herm(per_antenna[..., 3:]) @ per_antenna[..., 3:], [8 * np.eye(3)] * 3, atol=1e-12
    )
    assert energy(herm(per_ue[..., :1]) @ per_ue[..., 1:]).min() > 0.01
