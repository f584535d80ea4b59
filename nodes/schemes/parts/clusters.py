"""Precoding and combining for a BS's own cluster from its own estimates, as in `mr` and `lp-mmse`."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from nodes.maths import Estimator, ratio, stretches, typical_estimates
from nodes.scheme import BaseStation, Complex, PublicSettings, Real

NORMALISATIONS = ("drop", "average")


class Cluster:
    """The L streams that a BS serves in some `drops` of its batch, which belong to one set-up."""

    def __init__(self, bs: BaseStation, drops: slice, columns: NDArray[np.intp] | None = None) -> None:
        """With `columns`, it has those streams in place of the served ones."""
        streams = np.array(bs.setup.streams)
        ue = np.repeat(np.arange(len(streams)), streams)
        self.drops = drops
        self.columns = np.flatnonzero(bs.serves[drops.start, ue]) if columns is None else columns
        self.fading = bs.fading_in(drops.start)
        R = self.fading.R
        powers = np.broadcast_to(bs.sounding_powers, len(ue))
        P = bs.P[drops.start if len(bs.P) > 1 else 0]
        self.estimator = Estimator(
            P[None], R[None], powers, bs.noise, self.columns, bs.setup.random_pilots, mean=self.fading.mean
        )
        self.R = R[self.columns]
        self.powers = powers[self.columns]  # each stream's, in the sounding
        self.noise = bs.setup.bs_noise
        self.pilots = bs.pilot[drops.start, self.columns] if bs.setup.reuse else self.columns
        claims = (bs.weights / streams[ue])[self.columns] * np.sqrt(np.linalg.trace(self.R).real)
        self.shares: Real = bs.power * ratio(claims, claims.sum())  # in proportion to ω √δ

    def estimate(self, Y: Complex) -> Complex:
        """ĥ [drop, M, L] in these drops, from the whole batch's sounding block."""
        return self.estimator.estimate(self.estimator.despread(Y[self.drops]))


def clusters(bs: BaseStation) -> Iterator[Cluster]:
    """The batch, set-up by set-up, so that work on the statistics is done once for each."""
    for drops in stretches(bs.drops, bs.R, bs.los, bs.serves, bs.P):
        if bs.serves[drops.start].any():
            yield Cluster(bs, drops)


def check_normalise(setup: PublicSettings) -> str | None:
    """For a scheme that passes its option `normalise` to `design`."""
    normalise = setup.options.get("normalise", "drop")
    if normalise in NORMALISATIONS:
        return None
    return f'training.options.normalise = {normalise!r}: it should be "drop" or "average".'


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
    So it is where a UE's streams, which may fade together, all leak into another's estimate.
    """
    W = np.zeros_like(bs.W)
    V = np.zeros_like(bs.W)
    for cluster in clusters(bs):
        w = directions(cluster.estimate(Y), cluster)
        if normalise == "drop":
            used = _lengths(w)
        elif mean_energy and not (bs.setup.random_pilots and bs.setup.several_streams):
            used = mean_energy(cluster)
        else:
            typical = typical_estimates(cluster.estimator, cluster.fading, cluster.pilots)
            used = _lengths(directions(typical, cluster)).mean(axis=0, keepdims=True)
        W[cluster.drops, :, cluster.columns] = w * np.sqrt(ratio(cluster.shares, used))[:, None, :]
        V[cluster.drops, :, cluster.columns] = w
    return W, V


def _lengths(w: Complex) -> Real:
    """The squared length of each column."""
    squared: Real = np.vecdot(w.mT, w.mT).real
    return squared
