"""Sample channels and estimates from a BS's own statistics, for means over the fading.

The samples turn with the antennas' basis as the covariances do, so such a mean passes the rotation check.
"""

from dataclasses import dataclass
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
_LEAST_EIGENVALUE = 1e-12  # as a share of a link's gain. Less is what rounding leaves of a line of sight.


@dataclass(frozen=True)
class Fading:
    """How a BS's channels fade in one set-up. Each array has an entry for each of the K streams.

    A channel is h = exp(jφ) los + g. The phase φ is 0 with `known_los`. Else it is uniform, and the same for
    a UE's streams. The scattered part g is Gaussian, with the covariance R − los losᴴ.

    >>> R = np.ones((1, 1, 1), complex)  # one link of gain 1
    >>> Fading(R, ue=np.array([0])).is_plain, Fading(R, ue=np.array([0]), los=0.9 * R[0]).is_plain
    (True, False)
    """

    R: Complex  # [K, M, M]
    ue: NDArray[np.intp]  # [K], rising: whose stream it is
    los: Complex | None = None  # [K, M]
    ue_correlation: float = 0.0  # between the g of two streams in a row of one UE
    known_los: bool = False

    @property
    def mean(self) -> Complex | None:
        """E[h] [1, M, K], as an `Estimator` takes it, or None if that is zero."""
        return self.los.T[None] if self.known_los and self.los is not None else None

    @property
    def is_gaussian(self) -> bool:
        """Whether the channels are Gaussian and independent, so that R and `mean` say all."""
        return (self.los is None or self.known_los) and not self.ue_correlation

    @property
    def is_plain(self) -> bool:
        """Whether they also have no mean, so that R says all."""
        return self.los is None and not self.ue_correlation

    def channels(self, white: Complex, phases: Complex) -> tuple[Complex, Complex]:
        """h [K, M, sample] from CN(0, 1) points of that shape and phases [K, sample], and its `own_basis`."""
        if r := self.ue_correlation:
            white = white.copy()
            for k in np.flatnonzero(self.ue[1:] == self.ue[:-1]):
                white[k + 1] = r * white[k] + np.sqrt(1 - r * r) * white[k + 1]
        if self.los is None:
            basis = own_basis(self.R)
            return square_roots(self.R) @ basis @ white, basis
        direct = self.los[:, :, None] * self.los[:, None, :].conj()
        basis = own_basis(self.R, self.los) if self.known_los else own_basis(np.concatenate([self.R, direct]))
        floor = _LEAST_EIGENVALUE * np.linalg.trace(self.R).real[:, None]
        scattered = square_roots(self.R - direct, floor) @ basis @ white
        if self.known_los:
            return scattered + self.los[:, :, None], basis
        # The phase that `los` comes with means nothing, so it is set against the basis, UE by UE.
        first = np.searchsorted(self.ue, self.ue)
        turns = phases[first] * np.exp(-1j * _phase_against(basis, self.los[first]))[:, None]
        return scattered + self.los[:, :, None] * turns[:, None], basis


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


def draw(generator: np.random.Generator, samples: int, estimator: Estimator, fading: Fading) -> Complex:
    """[2, sample, M, K]: channels, and their estimates. The estimator is of one set-up, and wants all K."""
    K, M, _ = fading.R.shape
    shape = (K + _drawn_symbols(estimator), M, samples, 2)
    parts = generator.standard_normal(shape)
    parts *= 1 / np.sqrt(2)
    white = parts.view(np.complex128)[..., 0]
    turns = np.zeros((K, 1)) if fading.los is None else generator.random((K, samples))
    pair = _sounded(estimator, fading, white, np.exp(2j * np.pi * turns))
    return np.ascontiguousarray(np.stack(pair).transpose(0, 3, 2, 1))


def typical_estimates(estimator: Estimator, fading: Fading, pilots: NDArray[np.intp]) -> Complex:
    """512 fixed draws of ĥ [sample, M, L], for a mean over the fading in one set-up.

    `fading` is from a BS's `fading_in`, and `pilots` [L] has the pilot's number of each column that the
    estimator wants. Give the estimator `mean=fading.mean`. The draws turn with the antennas' basis as R does.

    >>> R = np.ones((1, 1, 1), complex)  # one link of gain 1, heard at an SNR of 3
    >>> estimator = Estimator(np.ones((1, 1, 1)), R[None], power=3.0, noise=1.0, wanted=[0])
    >>> estimates = typical_estimates(estimator, Fading(R, ue=np.array([0])), pilots=np.array([0]))
    >>> float(np.mean(np.abs(estimates) ** 2).round(3))
    0.75
    """
    K, M, _ = fading.R.shape
    centred = (fading.mean is None) == (estimator.mean is None)
    if fading.is_gaussian and centred and not estimator.jointly:  # then so is each y, which is quicker
        Psi = estimator.Psi[0]
        used, places = np.unique(pilots, return_inverse=True)
        white = _white(M, len(used))[places]
        if estimator.mean is None:
            basis = own_basis(np.concatenate([fading.R[estimator.wanted], Psi]))
        else:  # a strong line of sight leaves too few of Ψ's digits to set a basis by
            basis = own_basis(fading.R, fading.los)
        estimates = estimator.filters[0] @ square_roots(Psi) @ basis @ white
        if estimator.mean is not None:
            estimates += estimator.mean.T[estimator.wanted]
    else:
        white = _white(M + 1, K + _drawn_symbols(estimator))
        estimates = _sounded(estimator, fading, white[:, :M], np.sign(white[:K, M]))[1]
    return np.ascontiguousarray(estimates.transpose(2, 1, 0))


def _drawn_symbols(estimator: Estimator) -> int:
    """Only what lies in the pilots' span counts, so a long block is drawn in a basis of that."""
    _, tau, K = estimator.P.shape
    return int(tau if tau <= _LONG * K else K)


def _sounded(
    estimator: Estimator, fading: Fading, white: Complex, phases: Complex
) -> tuple[Complex, Complex]:
    """h [K, M, sample] and ĥ [L, M, sample]. `white` has the points of the K channels, then of the noise."""
    P, despreader, filters = estimator.P[0], estimator.despreader[0], estimator.filters[0]
    K = P.shape[1]
    if _drawn_symbols(estimator) < len(P):
        span, P = np.linalg.qr(P)
        despreader = herm(span) @ despreader
    h, basis = fading.channels(white[:K], phases)
    Z = np.sqrt(estimator.noise) * basis @ white[K:]
    Y = np.tensordot(P.conj() * np.sqrt(estimator.power), h, 1) + Z  # [symbol, M, sample]
    y = np.tensordot(despreader.T, Y, 1)
    if estimator.mean is not None:
        y -= estimator.mean_y.T
    estimates = filters @ y.reshape(-1, filters.shape[-1], y.shape[-1])
    if estimator.mean is not None:
        estimates += estimator.mean.T[estimator.wanted]
    return h, estimates


@lru_cache(maxsize=16)
def _white(antennas: int, pilots: int) -> Complex:
    """Fixed CN(0, 1) points [pilot, M, sample], with each row's power made exactly 1."""
    points = Streams(b"a mean over the fading").gaussian(range(pilots), (antennas, _TYPICAL_SAMPLES))
    evened: Complex = points / np.sqrt(np.mean(np.abs(points) ** 2, axis=2, keepdims=True))
    return evened


def square_roots(covariances: Complex, floor: Real | float = 0.0) -> Complex:
    """The Hermitian root of each, without the eigenvalues below the floor."""
    values, vectors = np.linalg.eigh(covariances)
    roots: Complex = (vectors * np.sqrt(np.where(values > floor, values, 0))[:, None, :]) @ herm(vectors)
    return roots


def own_basis(covariances: Complex, means: Complex | None = None) -> Complex:
    """A unitary Q that becomes U Q when each covariance X becomes U X Uᴴ, up to what leaves them all alone.

    Its columns are the eigenvectors of one mixture of the covariances. An eigenvector's phase is arbitrary,
    so each is set against one that is set already, along the strongest link in a second mixture.

    No covariance sets the phase of Q as a whole. `means` [·, M] do, which become U m.
    """
    if means is not None:
        means = ratio(means, np.linalg.norm(means, axis=1, keepdims=True))
        blend = np.exp(1j * np.arange(len(means)) ** 2) @ means  # it ties the means' phases to each other
        vectors = np.vstack([means, blend])
        basis = own_basis(np.concatenate([covariances, vectors[:, :, None] * vectors[:, None, :].conj()]))
        turned: Complex = basis * np.exp(1j * _phase_against(basis, blend))
        return turned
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


def _phase_against(basis: Complex, vectors: Complex) -> Real:
    """A phase of each vector […, M], which stays as it is when they and the basis turn together."""
    phase: Real = np.angle(vectors @ basis.conj() @ np.exp(1j * np.arange(len(basis)) ** 2))
    return phase
