"""Sample channels and estimates from a BS's own statistics, for means over the fading.

The samples turn with the antennas' basis as the covariances do, so such a mean passes the rotation check.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Real, herm, ratio
from airlink.entropy import Streams
from nodes.signals.estimation import Estimator

_LONG = 4  # symbols for each pilot
_TYPICAL_SAMPLES = 512


def stretches(drops: int, *known: NDArray[Any]) -> list[slice]:
    """The runs of drops over which none of these arrays [drop or 1, …] changes.

    With a BS's statistics, those are the set-ups of its batch, so work on them can be done once for each.

    >>> stretches(3, np.array([7, 7, 8]))
    [slice(0, 2, None), slice(2, 3, None)]
    """
    changes = np.zeros(drops - 1, bool)
    for array in known:
        if len(array) > 1 and array.strides[0]:
            changes |= (array[1:] != array[:-1]).reshape(drops - 1, -1).any(axis=1)
    return [slice(*pair) for pair in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), drops])]


def draw(
    generator: np.random.Generator, samples: int, P: Complex, R: Complex, powers: Real, noise: float
) -> Complex:
    """[2, sample, M, K]: channels with the covariances R [K, M, M], and their MMSE estimates.

    Antenna k sounds with column k of P [τ, K], at `powers[k]`.
    """
    K, M, _ = R.shape
    tau = len(P)
    # Only what lies in the pilots' span counts, so a long block is drawn in a basis of that.
    span = P if tau <= _LONG * K else np.linalg.qr(P).R
    white = generator.standard_normal((K + len(span), M, samples, 2)).view(np.complex128)[..., 0] / np.sqrt(2)
    basis = own_basis(R)
    h = square_roots(R) @ basis @ white[:K]  # [K, M, sample]
    Z = np.sqrt(noise) * basis @ white[K:]
    Y = np.tensordot(span.conj() * np.sqrt(powers), h, 1) + Z  # [·, M, sample]
    filters = Estimator(P[None], R[None], powers, noise, slice(None)).filters[0]
    estimates = filters @ np.tensordot(span.T / np.sqrt(tau), Y, 1)
    return np.ascontiguousarray(np.stack([h, estimates]).transpose(0, 3, 2, 1))


def typical_estimates(estimator: Estimator, R: Complex, pilots: NDArray[np.intp]) -> Complex:
    """512 fixed draws of ĥ [sample, M, L], for a mean over the fading in one set-up.

    R [L, M, M] and `pilots` [L] are the covariance and the pilot's number of each column that the estimator
    wants. The pilots must be orthogonal or reused. The draws turn with the antennas' basis as R does.

    >>> R = np.ones((1, 1, 1), complex)  # one link of gain 1, heard at an SNR of 3
    >>> estimator = Estimator(np.ones((1, 1, 1)), R[None], power=3.0, noise=1.0, wanted=[0])
    >>> float(np.mean(np.abs(typical_estimates(estimator, R, np.array([0]))) ** 2).round(3))
    0.75
    """
    Psi = estimator.Psi[0]
    white = _white(Psi.shape[-1], len(Psi))[np.unique(pilots, return_inverse=True)[1]]
    colours = estimator.filters[0] @ square_roots(Psi) @ own_basis(np.concatenate([R, Psi]))
    return np.ascontiguousarray((colours @ white).transpose(2, 1, 0))


@lru_cache(maxsize=16)
def _white(antennas: int, pilots: int) -> Complex:
    """Fixed CN(0, 1) points [pilot, M, sample], with each row's power made exactly 1."""
    points = Streams(b"a mean over the fading").gaussian(range(pilots), (antennas, _TYPICAL_SAMPLES))
    evened: Complex = points / np.sqrt(np.mean(np.abs(points) ** 2, axis=2, keepdims=True))
    return evened


def square_roots(covariances: Complex) -> Complex:
    """The Hermitian root of each."""
    values, vectors = np.linalg.eigh(covariances)
    roots: Complex = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ herm(vectors)
    return roots


def own_basis(covariances: Complex) -> Complex:
    """A unitary Q that becomes U Q when each covariance X becomes U X Uᴴ, up to what leaves them all alone.

    Its columns are the eigenvectors of one mixture of the covariances. An eigenvector's phase is arbitrary,
    so each is set against one that is set already, along the strongest link in a second mixture.
    """
    unit = ratio(covariances, np.linalg.trace(covariances).real[:, None, None])
    order = np.arange(1, len(unit) + 1)
    Q: Complex = np.linalg.eigh(np.tensordot(1 / order, unit, 1))[1]
    links = herm(Q) @ np.tensordot(np.cos(order), unit, 1) @ Q
    phases = np.ones(len(Q), complex)
    done = np.arange(len(Q)) == len(Q) - 1
    while not done.all():
        strengths = np.where(done[:, None] & ~done, np.abs(links), -1)
        old, new = np.unravel_index(strengths.argmax(), strengths.shape)
        phases[new] = phases[old] * np.exp(-1j * np.angle(links[old, new]))
        done[new] = True
    return Q * phases
