"""Large-scale fading decoding (LSFD), the option `lsfd` of `mr` and `lp-mmse`.

BS b's combiner v_bk gets a weight a_bk, which the CPU plans from statistics. With g_ki the vector of
√p_i v_bkᴴ h_bi over k's BSs, and m = E g_kk:

    a_k = Z⁻¹ m,   Z = Σ_i E[g_ki g_kiᴴ] − m mᴴ + σ² diag(E‖v_bk‖²)

The sum is over k's neighbours, the streams that share a BS with it. BSs fade independently, so each sends
only its own means and variances, and only for the neighbours of those that it serves.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nodes.maths import herm, typical_estimates
from nodes.scheme import BaseStation, CentralUnit, Complex, Heard, Outgoing, Real, backhaul

from .clusters import Cluster
from .sounded import coherent

SAMPLES = 500
PLANNING = (
    backhaul("lsfd-clusters", "bs", only_if="lsfd"),
    backhaul("lsfd-neighbours", "cpu", only_if="lsfd"),
    backhaul("lsfd-moments", "bs", only_if="lsfd"),
    backhaul("lsfd-weights", "cpu", only_if="lsfd"),
)


def statistics(bs: BaseStation, phase: str, directions: Callable[[Complex, Cluster], Complex]) -> Outgoing:
    """What a BS sends in planning. `directions` makes its combiners."""
    if phase == "lsfd-clusters" and bs.serves.any():
        return {"cpu": np.flatnonzero(np.repeat(bs.serves[0], bs.setup.streams))[None]}
    if not (phase == "lsfd-moments" and "lsfd-neighbours" in bs.plan):
        return {}
    cluster = Cluster(bs, slice(0, 1))
    near = bs.plan["lsfd-neighbours"]["cpu"][0].astype(int)
    estimates, h, C = _samples(bs, cluster, near)
    v = directions(estimates, cluster)
    g = herm(v) @ h  # [sample, k, i]
    mean = g.mean(axis=0) * coherent(bs, cluster.columns, near)
    g -= mean
    by_stream = np.ascontiguousarray(v.T)  # [k, M, sample]
    vvH = by_stream @ herm(by_stream) / len(v)
    variance = _mean_power(g) + np.einsum("kmn,inm->ki", vvH, C).real
    noise = bs.setup.bs_noise * np.linalg.trace(vvH).real
    p = bs.sounding_powers[near]
    return {"cpu": {"mean": mean * np.sqrt(p), "variance": (variance * p)[None], "noise": noise[None]}}


def _samples(bs: BaseStation, cluster: Cluster, near: NDArray[np.intp]) -> tuple[Complex, Complex, Complex]:
    """The cluster's ĥ and the neighbours' h, each [sample, M, ·], and the covariance of what those h lack.

    In Gaussian fading an estimate's error is independent of every combiner. So ĥ can stand for h, and the
    error's part of each variance is exactly tr(C E[v vᴴ]), with no sampling error of its own.
    """
    if not cluster.fading.is_gaussian:
        h, estimates = (samples[0] for samples in bs.sample_channels(SAMPLES))
        return estimates[:, :, cluster.columns], h[:, :, near], np.zeros_like(cluster.fading.R[near])
    wider = cluster if len(near) == len(cluster.columns) else Cluster(bs, cluster.drops, near)
    h = typical_estimates(wider.estimator, wider.fading, wider.pilots)
    return h.take(near.searchsorted(cluster.columns), axis=2), h, wider.estimator.C[0]


def _mean_power(g: Complex) -> Real:
    """The mean of |g|² over the first axis."""
    parts = g.view(np.float64)
    squares = np.einsum("s...,s...->...", parts, parts)
    power: Real = (squares[..., ::2] + squares[..., 1::2]) / len(g)
    return power


def weighted(bs: BaseStation, V: Complex) -> Complex:
    """V with this BS's weights, if the option is set. A BS that was given none adds nothing."""
    if bs.setup.options.get("lsfd") is not True:
        return V
    a = np.zeros(V.shape[2], complex)
    if "lsfd-weights" in bs.plan:
        a[np.repeat(bs.serves[0], bs.setup.streams)] = bs.plan["lsfd-weights"]["cpu"][0]
    return V * a


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        served = {bs: own[0].astype(int) for bs, own in self.plan.get("lsfd-clusters", {}).items()}
        sharing = np.zeros((len(self.weights),) * 2, bool)
        for own in served.values():
            sharing[np.ix_(own, own)] = True
        near = {bs: np.flatnonzero(sharing[own].any(axis=0)) for bs, own in served.items()}
        if phase == "lsfd-neighbours":
            return {bs: streams[None] for bs, streams in near.items()}

        moments = self.plan.get("lsfd-moments", {})
        weights = {bs: np.zeros((1, len(served[bs])), complex) for bs in moments}
        members: dict[int, list[tuple[str, int]]] = {}  # each stream's BSs, with its row there
        for bs in moments:
            for row, k in enumerate(served[bs]):
                members.setdefault(k, []).append((bs, row))
        for k, own in members.items():
            means, variances = (
                np.array([moments[bs][name][0, row, sharing[k, near[bs]]] for bs, row in own])
                for name in ("mean", "variance")
            )
            diagonal = variances.sum(axis=1) + [moments[bs]["noise"][0, row] for bs, row in own]
            scale = np.where(diagonal > 0, diagonal, 1) ** -0.5  # BSs differ by many orders of magnitude
            means = means * scale[:, None]
            place = np.count_nonzero(sharing[k, :k])
            others = np.delete(means, place, axis=1)
            a = scale * np.linalg.solve(others @ herm(others) + np.eye(len(own)), means[:, place])
            for (bs, row), a_bk in zip(own, a, strict=True):
                weights[bs][0, row] = a_bk
        return weights
