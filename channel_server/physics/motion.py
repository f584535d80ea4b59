"""How the fading moves from one iteration to the next.

Each model takes G [drop, bs, ue, tap, bs_ant, ue_ant], which is i.i.d. CN(0, 1), and the line of sight. It
gives both at iterations 0, 1, 2, …, and at iteration 0 they are those of a channel that stands still.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from airlink.arrays import Complex
from airlink.entropy import Streams

WAVES = 32  # that add up to one link's fading

Fading = Iterator[tuple[Complex, Complex | float]]


def jakes(G: Complex, direct: Complex | float, doppler: float, streams: Streams, drops: range) -> Fading:
    """G(i) = Σ_n c_n exp(2πj·doppler·i·cos θ_n), whose correlation after i iterations is J₀(2π·doppler·i).

    The weights c_n are Gaussian, so the fading is Rayleigh at every moment. Each link's angles θ_n are evenly
    spaced over half a circle, from a random first one. The line of sight is one more wave, at any angle.
    """
    yield G, direct
    D, B, K, L, M, N = G.shape
    weights = streams.gaussian(drops, (B, K, L * M * N, WAVES), "waves", power=1 / WAVES)
    weights += (G.reshape(D, B, K, -1, 1) - weights.sum(axis=-1, keepdims=True)) / WAVES  # they sum to G
    first, sight = np.stack([streams.stream(d, "angles").random((2, B, K, 1, 1)) for d in drops], axis=1)
    step = np.exp(2j * np.pi * doppler * np.cos(np.pi * (first + np.arange(WAVES)[:, None]) / WAVES))
    step_of_direct = np.exp(2j * np.pi * doppler * np.cos(np.pi * sight))
    phases = step.copy()
    while True:
        direct = direct * step_of_direct
        yield (weights @ phases).reshape(G.shape), direct
        phases *= step


def gauss_markov(G: Complex, direct: Complex | float, a: float, streams: Streams, drops: range) -> Fading:
    """G ← a G + √(1 − a²) G′, with a fresh G′. Its correlation after i iterations is aⁱ."""
    for iteration in count(1):
        yield G, direct
        G = a * G + streams.gaussian(drops, G.shape[1:], "fading", iteration, power=1 - a * a)
