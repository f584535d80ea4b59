"""Precoding and combining for a BS's own cluster from its own estimates, as in `mr` and `lp-mmse`."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from airlink.arrays import Complex, Real, ratio
from airlink.entropy import Streams
from airlink.settings import PublicSettings
from nodes.scheme import BaseStation
from nodes.signals.estimation import Estimator
from nodes.signals.sampling import own_basis, square_roots, stretches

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
        pilots = np.unique(self.pilots, return_inverse=True)[1]
        white = _white(Psi.shape[-1], len(Psi))[pilots]
        colours = self.estimator.filters[0] @ square_roots(Psi) @ own_basis(np.concatenate([self.R, Psi]))
        return np.ascontiguousarray((colours @ white).transpose(2, 1, 0))


def clusters(bs: BaseStation) -> Iterator[Cluster]:
    """The batch, set-up by set-up, so that work on the statistics is done once for each."""
    for drops in stretches(bs.drops, bs.R, bs.serves, bs.P):
        if bs.serves[drops.start].any():
            yield Cluster(bs, drops)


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
    """The W of `design`."""
    return design(bs, Y, directions, normalise, mean_energy)[0]


def design(
    bs: BaseStation,
    Y: Complex,
    directions: Callable[[Complex, Cluster], Complex],
    normalise: str = "drop",
    mean_energy: Callable[[Cluster], Real] | None = None,
) -> tuple[Complex, Complex]:
    """W and V from the sounding block Y: a direction for each stream that the BS serves.

    `directions` turns estimates [·, M, L] into columns of V. For W, each is scaled to its share in every
    "drop", or on "average": by its `mean_energy` [1, L] over the fading, which is sampled if none is given.
    """
    if normalise not in NORMALISATIONS:
        raise ValueError(f'training.options.normalise is {normalise!r}. Choose "drop" or "average".')
    W = np.zeros_like(bs.W)
    V = np.zeros_like(bs.W)
    for cluster in clusters(bs):
        w = directions(cluster.estimate(Y), cluster)
        if normalise == "drop":
            used = _lengths(w)
        elif mean_energy:
            used = mean_energy(cluster)
        else:
            used = _lengths(directions(cluster.typical_estimates(), cluster)).mean(axis=0, keepdims=True)
        W[cluster.drops, :, cluster.columns] = w * np.sqrt(ratio(cluster.shares, used))[:, None, :]
        V[cluster.drops, :, cluster.columns] = w
    return W, V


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
