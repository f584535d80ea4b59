"""How much interference the delays within a channel file would cause behind 5G NR's cyclic prefix.

The air has only the file's response, and cannot tell its paths apart exactly. So this is an estimate, from a
sample of the UEs, and it errs low: each UE is timed in the best way, and what may be the measurement's noise
or the blur of a narrow band does not count.
"""

import numpy as np

from airlink.arrays import Complex, ratio, row_energy
from airlink.subcarriers import NORMAL_PREFIX
from channel_server.files.channels import FileChannels

_SAMPLES = 64  # of a UE in a drop
_MOST_ENTRIES = 1 << 20  # of one sample
_TAPER = 6.0  # Kaiser's β, for side lobes of −44 dB
_BLUR = 2.2  # that taper's main lobe reaches so far to each side, in symbols over F
_LEAST_POINTS = 512  # of a delay profile
_LONE_PATH = 0.999  # a link whose neighbouring subcarriers correlate so well is one path, of a sharp delay
_LONE_DOUBT = 0.015  # in symbols: how far such a delay may be off
_LEAST_BAND = 12  # subcarriers. On fewer, any link may look like one path.
_ABOVE_FLOOR = 30  # times the median of a profile, which noise all but never reaches


def leaked_share(file: FileChannels) -> float:
    """The share of a UE's received power that would become interference, as a mean over the UEs."""
    if file.band == 1:
        return 0.0
    most_bs = max(_MOST_ENTRIES // (file.band * file.bs_antennas * file.ue_antennas), 1)
    bs = file.bs_indices[:: -(-file.bs // most_bs)]
    shares = []
    for case in np.unique(np.linspace(0, file.drops * file.ues - 1, _SAMPLES).astype(int)):
        drop, ue = divmod(int(case), file.ues)
        H = file.read(drop, 1, bs, file.ue_indices[ue : ue + 1])
        H = H.reshape(file.band, len(bs), -1)
        if (used := np.flatnonzero(H.any(axis=(1, 2)))).size:  # guard subcarriers are no part of the response
            shares.append(_of_ue(H[used[0] : used[-1] + 1] / np.abs(H).max()))
    return float(np.mean(shares)) if shares else 0.0


def _of_ue(H: Complex) -> float:
    """From its responses [F, bs, pair of antennas], with the prefix in the best of many places."""
    F = len(H)
    points = max(2 * F, _LEAST_POINTS)
    middles = np.fft.fftfreq(points)
    power = row_energy(H).sum(axis=0)
    turn = np.einsum("fba,fba->b", H[1:].conj(), H[:-1])
    most = np.sqrt(row_energy(H[1:]).sum(axis=0) * row_energy(H[:-1]).sum(axis=0))
    lone = (np.abs(turn) > _LONE_PATH * most) & (F >= _LEAST_BAND)
    exact = np.zeros(points)  # the delay profile of the links that are one path
    np.add.at(exact, np.rint(np.angle(turn[lone]) / (2 * np.pi) * points).astype(int), power[lone])

    tapered = np.kaiser(F, _TAPER)[:, None] * H[:, ~lone].reshape(F, -1)
    correlation = np.fft.fft(row_energy(np.fft.ifft(tapered, 2 * F, axis=0)))[:F]
    blurred = np.abs(np.fft.irfft(correlation, points))  # that of the others
    blurred *= (blurred > _ABOVE_FLOOR * np.median(blurred)) * ratio(power[~lone].sum(), blurred.sum())

    missed = np.abs(middles) - NORMAL_PREFIX / 2
    leaks = 2 * missed - missed**2  # the share of a path's power, if it misses the prefix by so much
    by_place = sum(
        np.fft.irfft(np.fft.rfft(profile) * np.fft.rfft(leaks * (missed > doubt)), points)
        for profile, doubt in ((exact, _LONE_DOUBT), (blurred, _BLUR / F))
    )
    return max(float(np.min(by_place) / power.sum()), 0.0)
