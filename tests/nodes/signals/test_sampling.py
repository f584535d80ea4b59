"""A BS's sample channels against the air's own fading, and its joint estimate against the textbook's."""

import numpy as np
import pytest

from airlink.wire.messages import Welcome
from nodes.interface.context import Context
from nodes.maths import herm, mmse_estimate
from nodes.scheme import BaseStation
from tests.channel_server.rig import medium_for
from tests.support import gaussian, job

DROPS = 3000


def moments(h):
    """The second and fourth moments of all pairs of entries of h [sample, M, stream]."""
    flat = h.reshape(len(h), -1)
    return flat.T @ flat.conj() / len(h), (abs(flat) ** 2).T @ abs(flat) ** 2 / len(h)


@pytest.mark.parametrize("rician_k_db", [None, 7])
def test_samples_fade_as_the_airs_channels_do(rician_k_db):
    sets = {"channel.rician_k_db": rician_k_db, "channel.ue_correlation": 0.8, "channel.bs_correlation": 0.5}
    sets |= {"network.ue_streams": 2, "network.bs_antennas": 2, "channel.realisations": DROPS}
    plan = job(sets, scheme="mr", bs=1, ues=2).plan
    medium = medium_for(plan, range(DROPS))
    context = Context.of(Welcome(plan.setup, b"shared", b"own", 1.0), range(1))
    context.statistics = medium.source.large_scale.statistics("bs-0").of_first_drop()
    bs = BaseStation(context, 0, range(1))
    scale = np.sqrt(np.repeat(bs.R[0, :, 0, 0].real, 2))
    sampled = moments(bs.sample_channels(20_000)[0][0] / scale)
    true = moments(medium.H[:, 0] / scale)
    np.testing.assert_allclose(sampled[0], true[0], atol=0.07)
    np.testing.assert_allclose(sampled[1], true[1], rtol=0.15)


@pytest.mark.parametrize("tau", [2, 7])
def test_the_joint_estimate_is_the_mean_given_the_whole_block(tau):
    rng = np.random.default_rng(3)
    K, M, noise = 4, 3, 0.3
    P, L, Y = gaussian(rng, 1, tau, K), gaussian(rng, 1, K, M, M), gaussian(rng, 5, M, tau)
    R = L @ herm(L)
    power = rng.random(K)
    A = np.kron(P[0].conj() * np.sqrt(power), np.eye(M))  # from the stacked h to the stacked columns of Y
    prior = np.einsum("kj,kmn->kmjn", np.eye(K), R[0]).reshape(K * M, K * M)
    error = np.linalg.inv(np.linalg.inv(prior) + herm(A) @ A / noise)
    due = (Y.mT.reshape(5, -1) @ (error @ herm(A) / noise).T).reshape(5, K, M).mT
    h, C = mmse_estimate(Y, P, R, power, noise, [3, 1], jointly=True)
    np.testing.assert_allclose(h, due[:, :, [3, 1]], atol=1e-8)
    np.testing.assert_allclose(C[0], np.einsum("kmkn->kmn", error.reshape(K, M, K, M))[[3, 1]], atol=1e-8)
