"""The true channels of a batch, drawn for its set-ups or read from a file.

The air keeps each drop's channel as one matrix H [ΣM, ΣN] for each subcarrier. Its block (b, k) is H_bk.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from airlink.arrays import Complex, Flags, Real
from airlink.entropy import Streams
from airlink.settings import AirSettings, PublicSettings
from channel_server.physics import motion
from channel_server.physics.delays import Delays, taps_of
from channel_server.physics.large_scale import LargeScale, exponential_root


def channels(
    setup: PublicSettings, air_settings: AirSettings, drops: range, setups: LargeScale | None = None
) -> Iterator[Complex]:
    """H [drop, F, ΣM, ΣN] at iterations 0, 1, 2, …; the same object each time if it stands still."""
    if air_settings.model is None:
        return repeat(from_file(setup, air_settings, drops)[0])
    setups = setups or LargeScale(setup, air_settings, drops)
    amplitude = 10 ** (air_settings.gain_db / 20)
    moving = (flatten(setup, H * amplitude) for H in _modelled(setup, setups, air_settings.key, drops))
    return moving if setups.model.moves else repeat(next(moving))


def from_file(
    setup: PublicSettings, air_settings: AirSettings, drops: range
) -> tuple[Complex, dict[str, Real]]:
    """H [drop, F, ΣM, ΣN], and which of the file's nodes were picked for it."""
    from channel_server.files import read_drops

    assert air_settings.file is not None
    H, picked = read_drops(air_settings.file, air_settings.key, drops)
    H = H.reshape(len(drops), setup.subcarriers, *H.shape[-4:])
    return flatten(setup, H * 10 ** (air_settings.gain_db / 20)), picked


def _modelled(setup: PublicSettings, setups: LargeScale, key: bytes, drops: range) -> Iterator[Complex]:
    """H_bk = √δ (√(κ/(1+κ)) LOS + √(1/(1+κ)) L_bs G L_ueᵀ), as [drop, F, bs, ue, bs_ant, ue_ant].

    G is i.i.d. CN(0, 1) on each subcarrier, and is made of taps as `Delays` says. They and the LOS move as
    `motion` says.
    """
    streams = Streams(key)
    model = setups.model
    links = setups.links
    B, K, M, N = (setup.bs, setup.ues, max(setup.bs_antennas), max(setup.ue_antennas))
    amplitude = setups.by_drop(np.sqrt(links.gain / (1 + links.rician_k)))[:, None, ..., None, None]
    delays = Delays(setup, model, setups.by_drop(links.delay_s), streams, drops)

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

    G = streams.gaussian(drops, (B, K, 1, M, N), "fading", 0)
    if (L := taps_of(model)) > 1:  # in the middle of the band, they add up to the narrowband channel
        others = streams.gaussian(drops, (B, K, L, M, N), "taps")
        G = G / np.sqrt(L) + others - others.mean(axis=3, keepdims=True)
    if model.doppler:
        moving = motion.jakes(G, direct, model.doppler, streams, drops)
    else:
        moving = motion.gauss_markov(G, direct, model.time_correlation, streams, drops)
    for G, direct in moving:
        taps = G if links.roots is None else setups.by_drop(links.roots)[:, :, :, None] @ G
        if model.bs_correlation:
            taps = exponential_root(model.bs_correlation, M) @ taps
        if model.ue_correlation:
            taps = taps @ exponential_root(model.ue_correlation, N).T
        sight = direct if isinstance(direct, float) else direct[:, None]
        yield delays.propagated(amplitude * (sight + delays.scattered(taps)))


def existing(antennas: tuple[int, ...]) -> Flags:
    """Which of the node × max(antennas) padded places hold a real antenna."""
    return (np.arange(max(antennas)) < np.array(antennas)[:, None]).ravel()


def flatten(setup: PublicSettings, H: Complex) -> Complex:
    """[drop, F, bs, ue, bs_ant, ue_ant], padded to the largest arrays, as [drop, F, ΣM, ΣN]."""
    D, F, B, K, M, N = H.shape
    stacked = H.swapaxes(3, 4).reshape(D, F, B * M, K * N)
    for axis, antennas in ((2, setup.bs_antennas), (3, setup.ue_antennas)):
        if len(set(antennas)) > 1:
            stacked = stacked.compress(existing(antennas), axis)
    return np.ascontiguousarray(stacked)
