"""What paths outside the cyclic prefix do: they lose gain, and leak between symbols and subcarriers.

Times here are in symbols, without the prefix. Subcarrier n has the frequency ν_n = n − (F − 1)/2, and a
receiver correlates with it over a window of length 1, which opens `early` before the prefix ends. While every
path keeps that window within one symbol, the result is H(n) x_n, and nothing here is computed.

Otherwise an *edge* between two symbols has moved into the window, or past it. Edge l is the start of the
symbol that was sent l before the present one. Let z be the symbol before that edge less the one after it,
each continued to the present time. Integrating over the part of the window that hears the wrong one adds

    Share(n) z_n + Σ_{m≠n} (α_n* α_m Cut(n) − β_n* β_m Cut(m)) z_m / (2πj (m − n))

`Cut` is the response of the paths whose edge lies within the window, and `Share` that of all paths, each
weighted by the length of its wrong part. α and β are the phases of the edge and of the window. So the exact
sum over paths and pairs of subcarriers takes only two more arrays like H.

The downlink is written as Hᴴ, so its radios send and hear the conjugates of its blocks, through Hᵀ.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm, row_energy
from airlink.settings import AirSettings, PublicSettings
from channel_server.physics.fading import Paths, unpadded

FURTHEST = 4  # symbols. A path that is further off interferes just as much, and counts as this far.
CLOCK_DEVIATIONS = 4  # that a receiver allows for
_DENSE = 512  # subcarriers, up to which a product with a matrix is quicker than an FFT
_ROWS = 16  # of a covariance that are held at once


def early_opening(setup: PublicSettings, air_settings: AirSettings) -> float:
    """A receiver leaves room for signals that clock errors make early, in at most half of the prefix."""
    deviation_s = 1e-9 * air_settings.radio.bs_clock_error_ns if air_settings.radio else 0.0
    return min(CLOCK_DEVIATIONS * deviation_s * setup.spacing_hz, air_settings.prefix / 2)


class _Edge(NamedTuple):
    cut: Complex  # [F, receiving antenna, sending antenna]
    share: Complex
    alpha: Complex  # [F, 1, 1]


class _Drop(NamedTuple):
    """The antennas of the nodes that have a path outside the prefix, and the edges between those."""

    receiving: NDArray[np.intp]
    sending: NDArray[np.intp]
    edges: dict[int, _Edge]


class Leakage:
    """That of one link direction, for the present `paths`. It is false if no drop has any."""

    def __init__(
        self,
        setup: PublicSettings,
        air_settings: AirSettings,
        paths: Paths,
        clock_errors_ns: Real | None,
        downlink: bool,
    ) -> None:
        self._setup = setup
        self._downlink = downlink
        self._prefix = air_settings.prefix
        self._early = early_opening(setup, air_settings)
        self._frequencies = np.arange(setup.subcarriers) - (setup.subcarriers - 1) / 2
        self._beta = self._phases(self._early)
        delays_s = paths.delays_s
        if clock_errors_ns is not None:
            delays_s = delays_s + (1e-9 if downlink else -1e-9) * clock_errors_ns[..., None, None]
        delays = delays_s * setup.spacing_hz
        outside: Flags = np.any((delays < -self._early) | (delays > self._prefix - self._early), axis=3)
        self._drops = {
            int(drop): self._of_drop(paths.gains(int(drop)), delays[drop], outside[drop])
            for drop in np.flatnonzero(outside.any(axis=(1, 2)))
        }

    def __bool__(self) -> bool:
        return bool(self._drops)

    def add_to(self, heard: Complex, sent: Complex, endless: bool) -> None:
        """Both blocks are [drop, F, antenna, T]. Silence surrounds one, unless it repeats `endless`ly."""
        beta = self._beta
        for drop, (receiving, sending, edges) in self._drops.items():
            x = self._real_world(sent[drop][:, sending])
            for lag, (cut, share, alpha) in edges.items():
                z = self._continued(x, lag + 1, endless) - self._continued(x, lag, endless)
                mixed, plain = np.split(cut @ np.concatenate([_across(alpha * z, 1), z], axis=2), 2, axis=2)
                crossed = alpha.conj() * mixed - beta.conj() * _across(beta * plain, 1)
                heard[drop][:, receiving] += self._real_world(share @ z + crossed / (2j * np.pi))

    def on_streams(self, combiners: Complex, precoders: Complex) -> tuple[Complex, Real]:
        """The change of each subcarrier's gains [drop, F, s, j], and the interference [drop, F, s].

        `combiners` [drop, F or 1, s, antenna] and `precoders` [drop, F or 1, antenna, j] are those on the
        two sides of the channel. Every j has independent symbols of unit power, on every subcarrier.
        """
        shape = (len(combiners), self._setup.subcarriers, combiners.shape[2])
        change = np.zeros((*shape, precoders.shape[3]), np.complex128)
        interference = np.zeros(shape)
        for drop, (receiving, sending, edges) in self._drops.items():
            take = self._real_world(combiners[drop][..., receiving])
            send = self._real_world(precoders[drop][:, sending])
            within = {lag: take @ edge.share @ send for lag, edge in edges.items()}
            sides = {lag: self._sides(edge, take, send) for lag, edge in edges.items()}
            alone = {lag: _crossing(*sides[lag]) for lag in {min(edges), max(edges)}}
            for lag in range(min(edges), max(edges) + 2):  # this symbol lies between edges lag − 1 and lag
                gains = np.subtract(within.get(lag - 1, 0), within.get(lag, 0))
                if lag:
                    interference[drop] += row_energy(gains)
                else:
                    change[drop] = self._real_world(gains)
                if lag - 1 in edges and lag in edges:
                    (a, b), (c, d) = sides[lag - 1], sides[lag]
                    interference[drop] += _crossing(np.concatenate([a, -c], 2), np.concatenate([b, d], 1))
                else:
                    interference[drop] += alone[lag if lag in edges else lag - 1]
        return change, interference

    def _of_drop(self, gains: Complex, delays: Real, outside: Flags) -> _Drop:
        setup = self._setup
        bs, ues = outside.any(axis=1), outside.any(axis=0)
        gains, delays = gains[bs][:, ues], delays[bs][:, ues]
        B, K, L, M, N = gains.shape
        real_bs = unpadded(setup.bs_antennas).reshape(-1, M)[bs].ravel()
        real_ues = unpadded(setup.ue_antennas).reshape(-1, N)[ues].ravel()
        turned = np.exp(-2j * np.pi * self._frequencies[:, None] * delays[:, :, None])  # [bs, ue, F, path]

        def response(weights: NDArray[np.generic]) -> Complex:
            H = ((turned * weights[:, :, None]) @ gains.reshape(B, K, L, -1)).reshape(B, K, -1, M, N)
            H = H.transpose(2, 0, 3, 1, 4).reshape(-1, B * M, K * N)
            if not (real_bs.all() and real_ues.all()):
                H = H[:, real_bs][..., real_ues]
            return np.ascontiguousarray(H.mT if self._downlink else H)

        edges = {
            lag: _Edge(response((place > 0) & (place < 1)), response(share), self._phases(start))
            for lag, start, place, share in self._edges(delays)
        }
        at_bs = np.flatnonzero(np.repeat(bs, setup.bs_antennas))
        at_ues = np.flatnonzero(np.repeat(ues, setup.ue_antennas))
        return _Drop(at_ues, at_bs, edges) if self._downlink else _Drop(at_bs, at_ues, edges)

    def _edges(self, delays: Real) -> Iterator[tuple[int, float, Real, Real]]:
        """Each that matters: its lag and age, and by path its place in the window and the wrong part."""
        for lag in range(-FURTHEST, FURTHEST):
            start = lag * (1 + self._prefix) + self._prefix
            place = delays - start + self._early
            if (share := np.clip(place, 0, 1) - (lag < 0)).any():
                yield lag, start, place, share

    def _sides(self, edge: _Edge, take: Complex, send: Complex) -> tuple[Complex, Complex]:
        """left(n) right(m)/(2πj (m − n)) is what this edge carries from subcarrier m to n."""
        left = [edge.alpha.conj() * (take @ edge.cut), -self._beta.conj() * take]
        right = [edge.alpha * send, self._beta * (edge.cut @ send)]
        return np.concatenate(left, axis=2), np.concatenate(right, axis=1)

    def _continued(self, x: Complex, lag: int, endless: bool) -> Complex:
        """For each symbol, the one that was sent `lag` before it, as if its waves had gone on."""
        if not lag:
            return x
        source = np.arange(x.shape[2]) - lag
        sent = endless | ((source >= 0) & (source < x.shape[2]))
        continued: Complex = x.take(source, axis=2, mode="wrap") * sent
        return continued * self._phases(-lag * (1 + self._prefix))

    def _phases(self, delay: float) -> Complex:
        phases: Complex = np.exp(-2j * np.pi * delay * self._frequencies)[:, None, None]
        return phases

    def _real_world(self, signal: Complex) -> Complex:
        return signal.conj() if self._downlink else signal


def _crossing(left: Complex, right: Complex) -> Real:
    """Σ_{m≠n} ‖left(n)[s] right(m)‖²/(2π (m − n))², as [F, s].

    It sums the covariances of `right` over m first, so that no array has two axes of subcarriers. They are
    Hermitian, so the part above the diagonal counts twice.
    """
    power = np.zeros(left.shape[:2])
    adjoint = np.ascontiguousarray(herm(right))
    conjugate = left.conj()
    for first in range(0, right.shape[1], _ROWS):
        rows = slice(first, first + _ROWS)
        summed = _across(right[:, rows] @ adjoint[..., first:], 2)
        summed[..., :_ROWS] /= 2
        power += 2 * np.vecdot(conjugate[..., rows], conjugate[..., first:] @ summed.mT).real
    return np.maximum(power, 0) / (2 * np.pi) ** 2


def _across(X: Complex, power: int) -> Complex:
    """Σ_{m≠n} X[m]/(m − n)^power, for each n on the first axis."""
    F = len(X)
    parts = np.ascontiguousarray(X).reshape(F, -1).view(np.float64)
    if F <= _DENSE:
        summed = _matrix(F, power) @ parts
    else:
        kernel = np.fft.rfft(_reciprocal(-np.fft.fftfreq(2 * F, 1 / (2 * F)).round()) ** power)
        summed = np.fft.irfft(kernel[:, None] * np.fft.rfft(parts, 2 * F, axis=0), axis=0)[:F]
    return np.ascontiguousarray(summed).view(np.complex128).reshape(X.shape)


@lru_cache(maxsize=2)
def _matrix(F: int, power: int) -> Real:
    places = np.arange(F, dtype=np.float64)
    return _reciprocal(places - places[:, None]) ** power


def _reciprocal(steps: Real) -> Real:
    return np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)
