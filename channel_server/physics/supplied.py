"""Supplied set-ups as the links that the fading is drawn for."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, herm, ratio
from airlink.channel_file import ChannelFile
from airlink.entropy import Streams
from airlink.settings import AirSettings
from airlink.wire.control import SuppliedSetup
from channel_server.physics.links import Links

# An eigenvalue below this share of the link's gain is rounding. Its root would differ between machines.
_NEGLIGIBLE = 1e-12


def links(air_settings: AirSettings, numbers: range, recorded: Sequence[SuppliedSetup] = ()) -> Links:
    """The set-ups with these numbers, from the air's file unless they are `recorded`."""
    file = air_settings.file
    assert file is not None and air_settings.model is not None
    rician_k = air_settings.model.rician_k
    if recorded:
        return _joined(recorded, rician_k, air_settings.key, numbers)
    read = _read if air_settings.realisations == 1 else _remembered
    return read(file.path, file.preset, file.digest, file.stamp, rician_k, air_settings.key, numbers)


def _read(
    path: str, preset: str | None, digest: str, stamp: str, rician_k: float, key: bytes, numbers: range
) -> Links:
    from channel_server.files.identity import unchanged  # most runs have no file
    from channel_server.files.setups.reading import FileSetups

    spec = ChannelFile(path, preset=preset, digest=digest, stamp=stamp, setups=True)
    with unchanged(spec, FileSetups) as (file, _):
        setups = file.read(numbers)
    return _joined(setups, rician_k, key, numbers)


_remembered = lru_cache(maxsize=1)(_read)  # a set-up often spans many batches


def _joined(setups: Sequence[SuppliedSetup], rician_k: float, key: bytes, numbers: range) -> Links:
    """`rician_k` is for set-ups that have none of their own.

    They say nothing of the UE's array, so the line of sight meets it at a random angle in each set-up.
    """
    gain = np.stack([one.gain for one in setups])
    factors = _stacked([one.rician_k for one in setups])
    factors = np.full(gain.shape, rician_k) if factors is None else factors
    response = _stacked([one.los for one in setups])
    pilot = _stacked([one.pilot for one in setups])
    streams = Streams(key)
    angles = np.array([streams.stream(s, "ue-angles").random(gain.shape[1:]) for s in numbers])
    roots = [
        None if one.R is None else _scattered_roots(one.R, one.gain, factor, one.los)
        for one, factor in zip(setups, factors, strict=True)
    ]
    return Links(
        gain=gain,
        rician_k=factors,
        cosine=np.cos(np.pi * angles),
        delay_s=np.zeros(gain.shape),
        roots=_stacked(roots),
        response=response,
        pilot=None if pilot is None else pilot.astype(np.int64),
        serves=_stacked([one.serves for one in setups]),
        supplied=tuple(setups),
    )


def _stacked(arrays: Sequence[NDArray[Any] | None]) -> NDArray[Any] | None:
    given = [array for array in arrays if array is not None]
    return np.stack(given) if given else None


def _scattered_roots(R: Complex, gain: Real, rician_k: Real, response: Complex | None) -> Complex:
    """L [bs, ue, M, M] with R = δ (κ a aᴴ + L Lᴴ)/(1 + κ).

    It is the Hermitian root, which a singular matrix has too, and which no choice of eigenvectors changes.
    """
    scattered = ratio(R, gain[..., None, None])
    a = np.ones(R.shape[:-1]) if response is None else response  # only a lone antenna may lack a response
    share = rician_k / (1 + rician_k)
    scattered -= share[..., None, None] * a[..., :, None] * a[..., None, :].conj()
    values, vectors = np.linalg.eigh(scattered)
    values = np.where(values > _NEGLIGIBLE, values, 0) * (1 + rician_k[..., None])
    roots: Complex = (vectors * np.sqrt(values)[..., None, :]) @ herm(vectors)
    return roots
