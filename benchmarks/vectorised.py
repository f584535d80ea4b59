"""Baseline: Algorithm 4 on the paper's set-up as one NumPy script, vectorised over drops and nodes.

Usage: vectorised.py DROPS. It prints the final mean sum rate.
"""

import sys

import numpy as np

B = 25
K = 16
M = 4
N = 2
TAU = 32
ITERATIONS = 50
CHUNK = 20
NOISE = 10**-12.5
BETA = 2.8e-10
UE_POWER = 0.1
P = np.exp(-2j * np.pi * np.outer(np.arange(TAU), np.arange(K)) / TAU)
rng = np.random.default_rng(0)


def alpha(iteration):
    return max(0.3 / (1 + (iteration / 12) ** 2), 0.02)


def shortened(v, Y):
    """The combiner with which both uplinks keep the UE's limit."""
    first = BETA / UE_POWER * (abs(v) ** 2).sum(-2, keepdims=True)
    second = first * (abs(v.conj().mT @ Y) ** 2).mean(-1, keepdims=True)
    return v / np.sqrt(np.maximum(1, np.maximum(first, np.sqrt(second))))


def gaussian(power, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(power / 2)


def herm(X):
    return X.conj().mT


def channels(drops):
    """H [drop, bs, bs_ant, ue, ue_ant]."""
    stations = 100.0 * np.array([(b % 5, b // 5) for b in range(B)])
    ues = rng.uniform(0, 400, (drops, 1, K, 2))
    distance = np.sqrt(((ues - stations[:, None]) ** 2).sum(-1) + 10**2)
    return gaussian(1, drops, B, M, K, N) * np.sqrt(10**-3.05 * distance**-3.67)[:, :, None, :, None]


def bounded(A, R):
    d, U = np.linalg.eigh(A)
    C = herm(U) @ R
    c = (abs(C) ** 2).sum(-1)
    dual = np.maximum((np.sqrt(c) - d).max(-1, keepdims=True), 0)
    for _ in range(6):
        terms = c / (d + dual) ** 2
        used = terms.sum(-1, keepdims=True)
        dual += np.maximum(used * (np.sqrt(used) - 1) / (terms / (d + dual)).sum(-1, keepdims=True), 0)
    return U @ (C / (d + dual)[..., None])


def sum_rates(drops):
    H = channels(drops).reshape(drops, B * M, K * N)
    HH = herm(H).copy()
    p = P.T[..., None]

    def uplink(X):
        return (H @ X.reshape(-1, K * N, TAU) + gaussian(NOISE, drops, B * M, TAU)).reshape(drops, B, M, TAU)

    W = uplink(np.sqrt(UE_POWER) * np.eye(N, 1) * herm(p)) @ P
    W /= np.linalg.norm(W, axis=(2, 3), keepdims=True)
    for iteration in range(ITERATIONS + 1):
        G = (HH @ W.reshape(drops, B * M, K)).reshape(drops, K, N, K)
        Y = G @ herm(P) + gaussian(NOISE, drops, K, N, TAU)
        v = np.linalg.solve(Y @ herm(Y), Y @ p)
        power = abs((herm(v) @ G)[:, :, 0]) ** 2
        signal = np.einsum("dkk->dk", power)
        rates = np.log2(1 + signal / (power.sum(-1) - signal + NOISE * (abs(v) ** 2).sum((2, 3))))
        if iteration < ITERATIONS:
            v = shortened(v, Y)
            Y1 = uplink(np.sqrt(BETA) * v * herm(p)) / np.sqrt(BETA)
            Y2 = uplink(np.sqrt(BETA) * v * (herm(v) @ Y)) / np.sqrt(BETA)
            A = Y1 @ herm(Y1) / TAU - NOISE / BETA * np.eye(M)
            W += alpha(iteration) * (bounded(A, (Y1 - Y2) @ P / TAU + A @ W) - W)
    return rates.sum(-1)


if __name__ == "__main__":
    total = int(sys.argv[1])
    print(np.concatenate([sum_rates(min(CHUNK, total - first)) for first in range(0, total, CHUNK)]).mean())
