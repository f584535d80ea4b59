"""The fading that the air draws for a batch's set-ups, how it moves, and how it varies over frequency.

The air keeps each drop's channel as one matrix H [ΣM, ΣN] for each subcarrier. Its block (b, k) is H_bk.

A model of motion takes G [drop, bs, ue, tap, bs_ant, ue_ant], which is i.i.d. CN(0, 1), and the line of
sight. It gives both at iterations 0, 1, 2, …, and at iteration 0 they are those of a channel that stands
still. Each step is as long as the `NetworkClock` says that the iteration before it has lasted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from airlink.arrays import Complex, Flags, Real
from airlink.entropy import Streams
from airlink.settings import AirSettings, Propagation, PublicSettings
from channel_server.physics.clock import NetworkClock
from channel_server.physics.large_scale import LargeScale, exponential_root

WAVES = 32  # that add up to one link's fading

Fading = Iterator[tuple[Complex, Complex | float]]
TAPS = 8  # of equal mean power, in a link with a delay spread


@dataclass(frozen=True)
class Paths:
    """What H is the sum of: each link's taps, and then its line of sight if any link has one."""

    delays_s: Real  # [drop, bs, ue, path]
    amplitude: Real  # [drop, bs, ue], of the scattered part
    taps: Complex  # [drop, bs, ue, tap, bs_ant, ue_ant]
    direct: Complex | None  # [drop, bs, ue, bs_ant, ue_ant]

    def gains(self, drop: int) -> Complex:
        """[bs, ue, path, bs_ant, ue_ant], for the drop at this place in the batch."""
        gains: Complex = self.taps[drop] / np.sqrt(self.taps.shape[3])
        if self.direct is not None:
            gains = np.concatenate([gains, self.direct[drop, :, :, None]], axis=2)
        return gains * self.amplitude[drop, :, :, None, None, None]


class TrueChannel(NamedTuple):
    H: Complex  # [drop, F, ΣM, ΣN]
    paths: Paths | None = None  # where they are known, and the cyclic prefix may be too short for them


def draw_channels(
    setup: PublicSettings, air_settings: AirSettings, drops: range, setups: LargeScale, clock: NetworkClock
) -> Iterator[TrueChannel]:
    """At iterations 0, 1, 2, …; the same object each time if it stands still."""
    channels = _moving_channels(setup, air_settings, drops, setups, clock)
    if not setups.model.moves:
        channels = repeat(next(channels))  # which frees what the first was made of
    yield from channels


def _moving_channels(
    setup: PublicSettings, air_settings: AirSettings, drops: range, setups: LargeScale, clock: NetworkClock
) -> Iterator[TrueChannel]:
    """H_bk = √δ (√(κ/(1+κ)) LOS + √(1/(1+κ)) L_bs G L_ueᵀ).

    G is i.i.d. CN(0, 1) on each subcarrier, and is made of taps as `Delays` says. They and the LOS move as
    `jakes` or `gauss_markov` says.
    """
    streams = Streams(air_settings.key)
    model = setups.model
    links = setups.links
    B, K, M, N = (setup.bs, setup.ues, max(setup.bs_antennas), max(setup.ue_antennas))
    amplitude = setups.by_drop(np.sqrt(links.gain / (1 + links.rician_k)))
    shift = 10 ** (air_settings.gain_db / 20)
    delays = Delays(setup, model, setups.by_drop(links.delay_s), streams, drops)

    direct: Complex | float = 0.0
    if links.has_line_of_sight:  # half-wavelength linear arrays, and a phase for each link
        cosine = setups.by_drop(links.cosine)[..., None, None]
        strength = setups.by_drop(np.sqrt(links.rician_k))[..., None, None]
        turn = setups.turns_by_drop()[..., None, None]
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
    delays_s = delays.of_paths(links.has_line_of_sight)
    if model.doppler:
        moving = jakes(G, direct, model.doppler, streams, drops, clock)
    else:
        moving = gauss_markov(G, direct, model, streams, drops, clock)
    for G, direct in moving:
        taps = G if links.roots is None else setups.by_drop(links.roots)[:, :, :, None] @ G
        if model.bs_correlation:
            taps = exponential_root(model.bs_correlation, M) @ taps
        if model.ue_correlation:
            taps = taps @ exponential_root(model.ue_correlation, N).T
        sight = direct if isinstance(direct, float) else direct[:, None]
        H = delays.propagated(amplitude[:, None, ..., None, None] * (sight + delays.scattered(taps)))
        H = flatten(setup, H * shift)
        paths = Paths(
            delays_s, amplitude * shift, taps, np.asarray(direct) if links.has_line_of_sight else None
        )
        yield TrueChannel(H, paths if air_settings.prefix else None)


def unpadded(antennas: tuple[int, ...]) -> Flags:
    """Which of the node × max(antennas) padded places hold a real antenna."""
    return (np.arange(max(antennas)) < np.array(antennas)[:, None]).ravel()


def flatten(setup: PublicSettings, H: Complex) -> Complex:
    """[drop, F, bs, ue, bs_ant, ue_ant], padded to the largest arrays, as [drop, F, ΣM, ΣN]."""
    D, F, B, K, M, N = H.shape
    stacked = H.swapaxes(3, 4).reshape(D, F, B * M, K * N)
    for axis, antennas in ((2, setup.bs_antennas), (3, setup.ue_antennas)):
        if len(set(antennas)) > 1:
            stacked = stacked.compress(unpadded(antennas), axis)
    return np.ascontiguousarray(stacked)


def jakes(
    G: Complex, direct: Complex | float, doppler: float, streams: Streams, drops: range, clock: NetworkClock
) -> Fading:
    """G(t) = Σ_n c_n exp(2πj·doppler·t·cos θ_n), whose correlation after the time t is J₀(2π·doppler·t).

    The weights c_n are Gaussian, so the fading is Rayleigh at every moment. Each link's angles θ_n are evenly
    spaced over half a circle, from a random first one. The line of sight is one more wave, at any angle.
    """
    yield G, direct
    D, B, K, L, M, N = G.shape
    weights = streams.gaussian(drops, (B, K, L * M * N, WAVES), "waves", power=1 / WAVES)
    weights += (G.reshape(D, B, K, -1, 1) - weights.sum(axis=-1, keepdims=True)) / WAVES  # they sum to G
    first, sight = np.stack([streams.stream(d, "angles").random((2, B, K, 1, 1)) for d in drops], axis=1)
    turn = 2j * np.pi * doppler * np.cos(np.pi * (first + np.arange(WAVES)[:, None]) / WAVES)
    turn_of_direct = 2j * np.pi * doppler * np.cos(np.pi * sight)
    phases = np.ones_like(turn)
    last: Real = np.zeros(0)
    for iteration in count():
        if not np.array_equal(length := clock.length(iteration), last):
            last = length
            step, step_of_direct = (
                np.exp(one * length[:, None, None, None, None]) for one in (turn, turn_of_direct)
            )
        phases *= step
        direct = direct * step_of_direct
        yield (weights @ phases).reshape(G.shape), direct


def gauss_markov(
    G: Complex,
    direct: Complex | float,
    model: Propagation,
    streams: Streams,
    drops: range,
    clock: NetworkClock,
) -> Fading:
    """G ← a G + √(1 − a²) G′, with a fresh G′, and a = J₀(2π f_D t) for the time t of the iteration."""
    for iteration in count():
        yield G, direct
        a: Real = np.full(len(drops), model.time_correlation)
        if (waited := (length := clock.length(iteration)) != 1).any():
            from scipy.special import j0  # slow to import, and most runs have no delay

            a[waited] = j0(2 * np.pi * model.markov_doppler * length[waited])
        fresh = streams.gaussian(drops, G.shape[1:], "fading", iteration + 1)
        a = a.reshape(-1, *(1,) * (G.ndim - 1))
        G = a * G + np.sqrt(1 - a * a) * fresh


def taps_of(model: Propagation) -> int:
    return TAPS if model.delay_spread_s else 1


def delay_phases(setup: PublicSettings, delays_s: Real) -> Complex:
    """exp(−2πj f d) for each delay d [drop, …] and each subcarrier's frequency f, as [drop, F, …]."""
    F = setup.subcarriers
    frequencies_hz = (np.arange(F) - (F - 1) / 2) * setup.spacing_hz
    angles = -2 * np.pi * frequencies_hz.reshape(F, *(1,) * (delays_s.ndim - 1)) * delays_s[:, None]
    turned: Complex = np.exp(1j * angles)
    return turned


class Delays:
    """What makes a link differ from one subcarrier to the next: its propagation delay, and its delay spread.

    `propagation_s` is [drop, bs, ue], and each tap comes an exponential time later.
    """

    def __init__(
        self, setup: PublicSettings, model: Propagation, propagation_s: Real, streams: Streams, drops: range
    ) -> None:
        self._propagation_s = propagation_s[..., None]
        self._excess_s = np.zeros(1)
        self._of_links = None  # a lone subcarrier has the frequency 0, where no delay turns it
        if setup.subcarriers > 1:
            self._of_links = delay_phases(setup, propagation_s)[..., None, None]
        self._of_taps = None
        if model.delay_spread_s:
            shape = (setup.bs, setup.ues, TAPS)
            excess = np.array([streams.stream(d, "tap-delays").standard_exponential(shape) for d in drops])
            self._excess_s = model.delay_spread_s * excess
            by_link = np.moveaxis(delay_phases(setup, self._excess_s), 1, 3)
            self._of_taps = np.multiply(by_link, TAPS**-0.5, order="C")

    def of_paths(self, line_of_sight: bool) -> Real:
        """The delays of `Paths`."""
        of_taps = self._propagation_s + self._excess_s
        return np.concatenate([of_taps, self._propagation_s], axis=3) if line_of_sight else of_taps

    def scattered(self, taps: Complex) -> Complex:
        """Σ_l G_l exp(−2πj f d_l)/√L, from G [drop, bs, ue, L, M, N], as [drop, F or 1, bs, ue, M, N]."""
        if self._of_taps is not None:
            D, B, K, L, M, N = taps.shape
            taps = (self._of_taps @ taps.reshape(D, B, K, L, M * N)).reshape(D, B, K, -1, M, N)
        return np.moveaxis(taps, 3, 1)

    def propagated(self, H: Complex) -> Complex:
        """H [drop, F or 1, bs, ue, M, N] after each link's propagation delay, on all F subcarriers."""
        return H if self._of_links is None else H * self._of_links
