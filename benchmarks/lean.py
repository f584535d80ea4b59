"""Baseline: Algorithm 4 between 41 processes and a hub, with its arithmetic and nothing else.

It sends raw arrays, and has no orchestrator, codec, checks or wall. It prints the median milliseconds per
iteration, and the last sum rate.
"""

from functools import partial
from itertools import count

import numpy as np
from hub import BSS, MORE, UES, hub_of, median_ms
from vectorised import BETA, NOISE, TAU, UE_POWER, B, K, M, N, P, alpha, channels, gaussian, shortened

PH = np.ascontiguousarray(P.conj().T)
DESPREAD = P / (TAU * BETA**0.5)
LOADING = NOISE / BETA * np.eye(M)
NEWTON_STEPS = 6


def gaps(values, energies):
    """Each eigenvalue plus the dual that keeps a power of 1 W, on plain floats."""
    pairs = list(zip(values, energies, strict=True))
    dual = max(0.0, max(energy**0.5 - value for value, energy in pairs))
    for _ in range(NEWTON_STEPS):
        used = slope = 0.0
        for value, energy in pairs:
            used += (term := energy / (value + dual) ** 2)
            slope += term / (value + dual)
        dual += max(0.0, used * (used**0.5 - 1) / slope)
    return [[value + dual] for value in values]


def station(socket):
    W = np.frombuffer(socket.recv(), complex).reshape(M, TAU) @ P
    W /= np.linalg.norm(W)
    socket.send((W @ PH).tobytes() + W.tobytes())
    steps = map(alpha, count())
    while heard := socket.recv():
        Y1, Y2 = np.frombuffer(heard, complex).reshape(2, M, TAU)
        A = Y1 @ Y1.conj().T / (TAU * BETA) - LOADING
        values, U = np.linalg.eigh(A)
        C = U.conj().T @ ((Y1 - Y2) @ DESPREAD + A @ W)
        W += next(steps) * (U @ (C / gaps(values.tolist(), np.vecdot(C, C).real.tolist())) - W)
        socket.send((W @ PH).tobytes() + W.tobytes())


def terminal(socket, k):
    while heard := socket.recv():
        Y = np.frombuffer(heard, complex).reshape(N, TAU)
        v = np.linalg.solve(Y @ Y.conj().T, Y @ P[:, k, None])
        u = shortened(v, Y)
        beam = BETA**0.5 * u
        socket.send((beam * PH[k]).tobytes() + v.tobytes())
        socket.recv()
        socket.send((beam * (u.conj().T @ Y)).tobytes())


def work(name, socket):
    return station(socket) if name in BSS else terminal(socket, UES.index(name))


def exchange(hub, nodes, orders):
    """What these nodes answer, with a row for each."""
    for node, order in zip(nodes, orders, strict=True):
        hub.send(node, MORE)
        hub.send(order.tobytes())
    answers = {hub.recv(): hub.recv() for _ in nodes}
    return np.frombuffer(b"".join([answers[node] for node in nodes]), complex).reshape(len(nodes), -1)


class Air:
    def __init__(self, hub):
        self.exchange = partial(exchange, hub)
        self.H = channels(1).reshape(B * M, K * N)
        self.HH = np.ascontiguousarray(self.H.conj().T)
        self.heard = self.uplink(UE_POWER**0.5 * np.eye(N, 1) * PH[:, None])

    def uplink(self, X):
        return (self.H @ X.reshape(K * N, TAU) + gaussian(NOISE, B * M, TAU)).reshape(B, -1)

    def iterate(self):
        X, W = np.hsplit(self.exchange(BSS, self.heard), [M * TAU])
        Y = self.HH @ X.reshape(B * M, TAU) + gaussian(NOISE, K * N, TAU)
        X1, v = np.hsplit(self.exchange(UES, Y.reshape(K, -1)), [N * TAU])
        power = abs(v.conj()[:, None] @ (self.HH @ W.reshape(B * M, K)).reshape(K, N, K))[:, 0] ** 2
        signal = power.diagonal()
        self.sum_rate = np.log2(1 + signal / (power.sum(1) - signal + NOISE * np.vecdot(v, v).real)).sum()
        X2 = self.exchange(UES, np.ones(K))
        self.heard = np.hstack([self.uplink(X1), self.uplink(X2)])


if __name__ == "__main__":
    with hub_of(work) as hub:
        air = Air(hub)
        print(median_ms(air.iterate), air.sum_rate)
