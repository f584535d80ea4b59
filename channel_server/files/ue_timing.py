"""When each UE's first path arrives in a frequency response, and the shift that moves it to the delay 0.

A UE's delay profile is summed over its BSs and antennas. Its first lobe is as wide as the taper makes a lone
path's, so the first path lies that width after the lobe's rising edge. Delays are in OFDM symbols.
"""

from functools import lru_cache

import numpy as np

from airlink.arrays import Complex, Real, ratio, row_energy

_LEAST_PATH = 10**-2.5  # of a profile's peak. A UE is not timed to a weaker one.
_TAPER = 6.0  # Kaiser's β, for side lobes of −44 dB
_POINTS = 4  # of a profile, for each subcarrier
_EDGE = 0.03  # of the first lobe's height, at which its edge is found
_ABOVE_FLOOR = 30  # times the lower quartile of a profile, which noise seldom reaches


def timed(H: Complex, mirrored: bool) -> Complex:
    """H[drop, F, bs, ue, bs_ant, ue_ant], with one shift for each UE in each drop, as in timing advance."""
    F = H.shape[1]
    delays = first_path(lags(H.conj() if mirrored else H)) * (-1 if mirrored else 1)
    turns = np.exp(2j * np.pi * (np.arange(F) - F // 2)[:, None] * delays[:, None])
    shifted: Complex = H * turns[:, :, None, :, None, None]
    return shifted


def lags(H: Complex) -> Complex:
    """Each UE's tapered correlation over frequency, […, ue, F], from H[…, F, bs, ue, bs_ant, ue_ant].

    Those of different BSs add up.
    """
    F = H.shape[-5]
    responses = np.moveaxis(H, (-3, -5), (-5, -4)).reshape(*H.shape[:-5], H.shape[-3], F, -1)
    profile = row_energy(np.fft.ifft(responses * _taper(F)[:, None], 2 * F, axis=-2))
    return np.fft.rfft(profile)[..., :F]


def first_path(correlation: Complex, least: float = _LEAST_PATH) -> Real:
    """The delay, from −½ to ½, of the first path that has the share `least` of the strongest one's power."""
    F = correlation.shape[-1]
    points = _POINTS * F
    profile = np.abs(np.fft.irfft(correlation, points))
    places = np.arange(points)
    start = profile.argmax(axis=-1, keepdims=True) - points // 2
    profile = np.take_along_axis(profile, (start + places) % points, axis=-1)
    profile = ratio(profile, profile[..., points // 2, None], 1.0)
    floor = _ABOVE_FLOOR * np.partition(profile, points // 4)[..., points // 4, None]
    counts = profile >= np.clip(floor, least, 0.5)
    top = (counts & (profile >= np.roll(profile, -1, axis=-1))).argmax(axis=-1, keepdims=True)
    height = np.take_along_axis(profile, top, axis=-1)
    edge = np.clip(ratio(floor, height), max(_EDGE, least), 0.5)
    below = np.where((profile < edge * height) & (places < top), places, 0).max(axis=-1, keepdims=True)
    before, after = (np.sqrt(np.take_along_axis(profile, below + step, axis=-1)) for step in (0, 1))
    rise = below + np.clip(ratio(np.sqrt(edge * height) - before, after - before), 0, 1)
    delays = (start + np.minimum(rise + np.interp(edge, *_lobe(F)), top + 0.5)) / points
    found: Real = (delays[..., 0] + 0.5) % 1 - 0.5
    return found


@lru_cache(maxsize=2)
def _taper(F: int) -> Real:
    return np.kaiser(F + 2, _TAPER)[1:-1]


@lru_cache(maxsize=2)
def _lobe(F: int) -> tuple[Real, Real]:
    """Rising heights of a lone path's lobe, and how many points each lies from its peak."""
    distances = np.linspace(min(2, F / 2), 0, 41)
    waves = np.exp(2j * np.pi * np.outer(distances, np.arange(F) / F))
    heights = np.abs(waves @ _taper(F)) ** 2
    return np.maximum.accumulate(heights / heights[-1]), _POINTS * distances
