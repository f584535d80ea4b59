"""The true channels of a batch, drawn for its set-ups or read from a file.

The air keeps each drop's channel as one matrix H [ΣM, ΣN], whose block (b, k) is H_bk.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from airlink.arrays import Complex, Flags, Real
from airlink.entropy import Streams
from airlink.settings import AirSettings, PublicSettings
from channel_server.physics import motion
from channel_server.physics.large_scale import LargeScale, exponential_root


def channels(
    setup: PublicSettings, air_settings: AirSettings, drops: range, setups: LargeScale | None = None
) -> Iterator[Complex]:
    """H [drop, ΣM, ΣN] at iterations 0, 1, 2, …; the same object each time if it stands still."""
    if air_settings.model is None:
        return repeat(from_file(setup, air_settings, drops)[0])
    setups = setups or LargeScale(setup, air_settings, drops)
    amplitude = 10 ** (air_settings.gain_db / 20)
    moving = (flatten(setup, H * amplitude) for H in _modelled(setup, setups, air_settings.key, drops))
    return moving if setups.model.moves else repeat(next(moving))


def from_file(
    setup: PublicSettings, air_settings: AirSettings, drops: range
) -> tuple[Complex, dict[str, Real]]:
    """H [drop, ΣM, ΣN], and which of the file's nodes were picked for it."""
    from channel_server.files import read_drops

    assert air_settings.file is not None
    H, picked = read_drops(air_settings.file, air_settings.key, drops)
    return flatten(setup, H * 10 ** (air_settings.gain_db / 20)), picked


def _modelled(setup: PublicSettings, setups: LargeScale, key: bytes, drops: range) -> Iterator[Complex]:
    """H_bk = √δ (√(κ/(1+κ)) LOS + √(1/(1+κ)) L_bs G L_ueᵀ), as [drop, bs, ue, bs_ant, ue_ant].

    G is i.i.d. CN(0, 1). It and the LOS move as `motion` says.
    """
    streams = Streams(key)
    model = setups.model
    links = setups.links
    B, K, M, N = shape = (setup.bs, setup.ues, max(setup.bs_antennas), max(setup.ue_antennas))
    amplitude = setups.by_drop(np.sqrt(links.gain / (1 + links.rician_k)))[..., None, None]

    direct: Complex | float = 0.0
    if links.has_line_of_sight:  # half-wavelength linear arrays, and a random phase per link and drop
        cosine = setups.by_drop(links.cosine)[..., None, None]
        strength = setups.by_drop(np.sqrt(links.rician_k))[..., None, None]
        turn = np.array([streams.stream(d, "phase").random((B, K, 1, 1)) for d in drops])
        if links.response is None:
            steps = np.arange(M)[:, None] - np.arange(N)
            direct = strength * np.exp(1j * np.pi * (cosine * steps + 2 * turn))
        else:
            at_bs = setups.by_drop(links.response)[..., None]
            direct = strength * at_bs * np.exp(1j * np.pi * (2 * turn - cosine * np.arange(N)))

    G = streams.gaussian(drops, shape, "fading", 0)
    if model.doppler:
        moving = motion.jakes(G, direct, model.doppler, streams, drops)
    else:
        moving = motion.gauss_markov(G, direct, model.time_correlation, streams, drops)
    for G, direct in moving:
        scattered = G if links.roots is None else setups.by_drop(links.roots) @ G
        if model.bs_correlation:
            scattered = exponential_root(model.bs_correlation, M) @ scattered
        if model.ue_correlation:
            scattered = scattered @ exponential_root(model.ue_correlation, N).T
        yield amplitude * (direct + scattered)


def existing(antennas: tuple[int, ...]) -> Flags:
    """Which of the node × max(antennas) padded places hold a real antenna."""
    return (np.arange(max(antennas)) < np.array(antennas)[:, None]).ravel()


def flatten(setup: PublicSettings, H: Complex) -> Complex:
    """[drop, bs, ue, bs_ant, ue_ant], padded to the largest arrays, as [drop, ΣM, ΣN]."""
    D, B, K, M, N = H.shape
    padded = H.transpose(0, 1, 3, 2, 4).reshape(D, B * M, K * N)
    return np.ascontiguousarray(padded[:, existing(setup.bs_antennas)][:, :, existing(setup.ue_antennas)])
