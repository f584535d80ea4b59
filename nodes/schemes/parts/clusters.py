"""Precoding for a BS's own cluster from its own estimates, as in `mr` and `lp-mmse`."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from airlink.arrays import Complex, Real, herm, ratio
from airlink.entropy import Streams
from airlink.settings import PublicSettings
from nodes.scheme import BaseStation
from nodes.signals.estimation import Estimator

NORMALISATIONS = ("drop", "average")
_SAMPLES = 512  # for a mean over the fading


class Cluster:
    """The L streams that a BS serves in some `drops` of its batch, which belong to one set-up."""

    def __init__(self, bs: BaseStation, drops: slice) -> None:
        streams = np.array(bs.setup.streams)
        ue = np.repeat(np.arange(len(streams)), streams)
        self.drops = drops
        self.columns = np.flatnonzero(bs.serves[drops.start, ue])
        R = bs.R[drops.start, ue]
        powers = bs.setup.ue_power / streams[ue]
        P = bs.P[drops.start if len(bs.P) > 1 else 0]
        self.estimator = Estimator(P[None], R[None], powers, bs.noise, self.columns)
        self.R = R[self.columns]
        self.powers = powers[self.columns]  # each stream's, in the sounding
        self.noise = bs.setup.bs_noise
        self.pilots = bs.pilot[drops.start, self.columns] if bs.setup.reuse else self.columns
        claims = (bs.weights / streams[ue])[self.columns] * np.sqrt(np.linalg.trace(self.R).real)
        self.shares: Real = bs.power * ratio(claims, claims.sum())  # in proportion to ω √δ

    def estimate(self, Y: Complex) -> Complex:
        """ĥ [drop, M, L] in these drops, from the whole batch's sounding block."""
        return self.estimator.estimate(self.estimator.despread(Y[self.drops]))

    def typical_estimates(self) -> Complex:
        """Draws of ĥ [sample, M, L], for a mean over the fading. The pilots must be orthogonal or reused.

        They are the same in every drop of a set-up, and they turn with the antennas' basis as R does.
        """
        Psi = self.estimator.Psi[0]
        values, vectors = np.linalg.eigh(Psi)
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ herm(vectors)
        pilots = np.unique(self.pilots, return_inverse=True)[1]
        white = _white(Psi.shape[-1], len(Psi))[pilots]
        colours = self.estimator.filters[0] @ roots @ _own_basis(np.concatenate([self.R, Psi]))
        return np.ascontiguousarray((colours @ white).transpose(2, 1, 0))


def clusters(bs: BaseStation) -> Iterator[Cluster]:
    """The batch, set-up by set-up, so that work on the statistics is done once for each."""
    changes = np.zeros(bs.drops - 1, bool)
    for known in (bs.R, bs.serves, bs.P):
        if len(known) > 1 and known.strides[0]:
            changes |= (known[1:] != known[:-1]).reshape(bs.drops - 1, -1).any(axis=1)
    for first, last in pairwise([0, *(np.flatnonzero(changes) + 1), bs.drops]):
        if bs.serves[first].any():
            yield Cluster(bs, slice(first, last))


def check_normalise(setup: PublicSettings) -> str | None:
    """For a scheme that passes its option `normalise` to `precode`."""
    normalise = setup.options.get("normalise", "drop")
    if normalise in NORMALISATIONS:
        return None
    return f'training.options.normalise = {normalise!r}: it should be "drop" or "average".'


def precode(
    bs: BaseStation,
    Y: Complex,
    directions: Callable[[Complex, Cluster], Complex],
    normalise: str = "drop",
    mean_energy: Callable[[Cluster], Real] | None = None,
) -> Complex:
    """W from the sounding block Y: a direction for each stream that the BS serves, at that stream's share.

    `directions` turns estimates [·, M, L] into columns of W. Each is scaled to its share in every "drop",
    or on "average": by its `mean_energy` [1, L] over the fading, which is sampled if none is given.
    """
    if normalise not in NORMALISATIONS:
        raise ValueError(f'training.options.normalise is {normalise!r}. Choose "drop" or "average".')
    W = np.zeros_like(bs.W)
    for cluster in clusters(bs):
        w = directions(cluster.estimate(Y), cluster)
        if normalise == "drop":
            used = _lengths(w)
        elif mean_energy:
            used = mean_energy(cluster)
        else:
            used = _lengths(directions(cluster.typical_estimates(), cluster)).mean(axis=0, keepdims=True)
        W[cluster.drops, :, cluster.columns] = w * np.sqrt(ratio(cluster.shares, used))[:, None, :]
    return W


def _lengths(w: Complex) -> Real:
    """The squared length of each column."""
    squared: Real = np.vecdot(w.mT, w.mT).real
    return squared


@lru_cache(maxsize=16)
def _white(antennas: int, pilots: int) -> Complex:
    """Fixed CN(0, 1) points [pilot, M, sample], with each row's power made exactly 1."""
    points = Streams(b"a mean over the fading").gaussian(range(pilots), (antennas, _SAMPLES))
    evened: Complex = points / np.sqrt(np.mean(np.abs(points) ** 2, axis=2, keepdims=True))
    return evened


def _own_basis(covariances: Complex) -> Complex:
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
