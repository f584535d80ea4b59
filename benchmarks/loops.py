"""Baseline: Algorithm 4 as a researcher first writes it, with loops over BSs and UEs and bisection for λ.

Usage: loops.py DROPS. It prints the final mean sum rate.
"""

import sys

import numpy as np
from vectorised import (
    BETA,
    ITERATIONS,
    NOISE,
    TAU,
    UE_POWER,
    B,
    K,
    M,
    N,
    P,
    alpha,
    channels,
    gaussian,
    herm,
    shortened,
)

BISECTIONS = 30


def bounded(A, R):
    low, high = max(0, -np.linalg.eigvalsh(A)[0]), np.linalg.norm(R) + np.linalg.norm(A)
    if low == 0 and np.linalg.norm(W := np.linalg.solve(A, R)) <= 1:
        return W
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        over = np.linalg.norm(np.linalg.solve(A + middle * np.eye(M), R)) > 1
        low, high = (middle, high) if over else (low, middle)
    return np.linalg.solve(A + high * np.eye(M), R)


def sum_rate():
    H = channels(1)[0].transpose(0, 2, 1, 3).copy()

    def uplink(X):
        return [sum(H[b, k] @ X[k] for k in range(K)) + gaussian(NOISE, M, TAU) for b in range(B)]

    W = [Y @ P for Y in uplink([np.sqrt(UE_POWER) * np.eye(N, 1) @ herm(P[:, [k]]) for k in range(K)])]
    W = [W_b / np.linalg.norm(W_b) for W_b in W]
    for iteration in range(ITERATIONS + 1):
        X1 = []
        X2 = []
        rate = 0
        for k in range(K):
            G = sum(herm(H[b, k]) @ W[b] for b in range(B))
            Y = G @ herm(P) + gaussian(NOISE, N, TAU)
            v = np.linalg.solve(Y @ herm(Y), Y @ P[:, [k]])
            power = abs(herm(v) @ G)[0] ** 2
            rate += np.log2(1 + power[k] / (power.sum() - power[k] + NOISE * np.linalg.norm(v) ** 2))
            v = shortened(v, Y)
            X1.append(np.sqrt(BETA) * v @ herm(P[:, [k]]))
            X2.append(np.sqrt(BETA) * v @ herm(v) @ Y)
        if iteration < ITERATIONS:
            for b, (Y1, Y2) in enumerate(zip(uplink(X1), uplink(X2), strict=True)):
                A = (Y1 @ herm(Y1) / TAU - NOISE * np.eye(M)) / BETA
                R = (Y1 - Y2) @ P / TAU / np.sqrt(BETA) + A @ W[b]
                W[b] = W[b] + alpha(iteration) * (bounded(A, R) - W[b])
    return rate


if __name__ == "__main__":
    print(np.mean([sum_rate() for _ in range(int(sys.argv[1]))]))
