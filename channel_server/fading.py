"""The true channels of a batch, from the built-in model or a file.

The air keeps each drop's channel as one matrix H [ΣM, ΣN], whose block (b, k) is H_bk.
"""

from collections.abc import Iterator
from itertools import count, repeat

import numpy as np

from airlink.arrays import Complex, Flags, Real
from airlink.entropy import Streams
from airlink.settings import AirSettings, Propagation, PublicSettings
from channel_server import geometry


def channels(setup: PublicSettings, world: AirSettings, drops: range) -> Iterator[Complex]:
    """H [drop, ΣM, ΣN] at iterations 0, 1, 2, …; the same object each time if it stands still."""
    amplitude = 10 ** (world.gain_db / 20)
    if world.file is not None:
        from channel_server.files import FileChannels

        with FileChannels(world.file) as file:
            return repeat(flatten(setup, file.read(drops.start, len(drops)) * amplitude))
    assert world.model is not None
    moving = (flatten(setup, H * amplitude) for H in _modelled(setup, world.model, world.key, drops))
    return repeat(next(moving)) if world.model.time_correlation == 1 else moving


def _modelled(setup: PublicSettings, model: Propagation, key: bytes, drops: range) -> Iterator[Complex]:
    """H_bk = √δ (√(κ/(1+κ)) LOS + √(1/(1+κ)) L_bs G L_ueᵀ), as [drop, bs, ue, bs_ant, ue_ant].

    G is i.i.d. CN(0, 1), and moves as G ← a G + √(1 − a²) G′ (Gauss-Markov).
    """
    streams = Streams(key)
    B, K, M, N = shape = (setup.bs, setup.ues, max(setup.bs_antennas), max(setup.ue_antennas))
    offsets = geometry.ue_positions(model, key, K, drops)[:, None] - np.array(model.bs_positions)[:, None]
    distance = np.linalg.norm(offsets, axis=-1)
    gain = geometry.path_gain(model, distance)
    if model.shadowing_db:
        normal = np.array([streams.stream(d, "shadowing").standard_normal((B, K)) for d in drops])
        gain = gain * 10 ** (model.shadowing_db * normal / 10)
    amplitude = np.sqrt(gain / (1 + model.rician_k))[..., None, None]

    direct: Complex | float = 0.0
    if model.rician_k:  # half-wavelength linear arrays along x, and a random phase per link
        cosine = (offsets[..., 0] / np.maximum(distance, 1e-9))[..., None, None]
        turn = np.array([streams.stream(d, "phase").random((B, K, 1, 1)) for d in drops])
        steps = np.arange(M)[:, None] - np.arange(N)
        direct = np.sqrt(model.rician_k) * np.exp(1j * np.pi * (cosine * steps + 2 * turn))

    G, a = streams.gaussian(drops, shape, "fading", 0), model.time_correlation
    for iteration in count(1):
        scattered = G
        if model.bs_correlation or model.ue_correlation:
            scattered = _root(model.bs_correlation, M) @ G @ _root(model.ue_correlation, N).T
        yield amplitude * (direct + scattered)
        G = a * G + streams.gaussian(drops, shape, "fading", iteration, power=1 - a * a)


def _root(correlation: float, size: int) -> Real:
    """L with L Lᵀ = [r^|i − j|], the exponential correlation model."""
    index = np.arange(size)
    return np.linalg.cholesky(correlation ** np.abs(index[:, None] - index).astype(float))


def existing(antennas: tuple[int, ...]) -> Flags:
    """Which of the node × max(antennas) padded places hold a real antenna."""
    return (np.arange(max(antennas)) < np.array(antennas)[:, None]).ravel()


def flatten(setup: PublicSettings, H: Complex) -> Complex:
    """[drop, bs, ue, bs_ant, ue_ant], padded to the largest arrays, as [drop, ΣM, ΣN]."""
    D, B, K, M, N = H.shape
    padded = H.transpose(0, 1, 3, 2, 4).reshape(D, B * M, K * N)
    return np.ascontiguousarray(padded[:, existing(setup.bs_antennas)][:, :, existing(setup.ue_antennas)])
