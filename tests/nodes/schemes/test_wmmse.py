"""`wmmse` against solutions that share nothing with it."""

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.support import gaussian, rates_of, run_into

NOISE = 10**-12.5
POWER = 1.0
FILE = {"channel.axes": "drop,bs,ue,bs_ant,ue_ant", "channel.link": "uplink", "training.csi": "perfect"}


def wmmse(folder, H, sets=None):
    """The UEs' rates on one channel [bs, ue, M, N], given in units of the noise."""
    np.save(folder / "H.npy", H[None] * np.sqrt(NOISE))
    sets = FILE | {"channel.file": str(folder / "H.npy")} | (sets or {})
    summary = run_into(folder / "run", sets, scheme="wmmse", bs=len(H), ues=H.shape[1])
    assert summary["bs_over_limit"] == 0
    return np.load(folder / "run/results.npz")["rates"][0, -1]


def test_one_link_with_two_streams_reaches_the_capacity_of_water_filling(tmp_path):
    H = 3 * gaussian(np.random.default_rng(1), 1, 1, 4, 2)
    gains = np.linalg.svd(H[0, 0], compute_uv=False) ** 2
    level = (POWER + (1 / gains).sum()) / 2
    assert (level > 1 / gains).all()
    assert wmmse(tmp_path, H, {"network.ue_streams": 2}) == pytest.approx(np.log2(level * gains).sum(), 2e-3)


@pytest.mark.parametrize("weights", [[1.0, 1.0, 1.0], [3.0, 1.0, 0.5]])
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.system
def test_a_general_optimiser_finds_no_better_weighted_sum_rate(tmp_path, seed, weights):
    rng = np.random.default_rng(seed)
    H = 4 * gaussian(rng, 2, 3, 2, 1)

    def precoders(x):
        return x.view(complex).reshape(2, 2, 3)

    def loss(x):
        received = np.abs(np.einsum("bkm,bmj->kj", H[..., 0].conj(), precoders(x))) ** 2
        own = received.diagonal()
        return -np.log2(1 + own / (received.sum(axis=1) - own + 1)) @ weights

    limits = {"type": "ineq", "fun": lambda x: POWER - (np.abs(precoders(x.copy())) ** 2).sum(axis=(1, 2))}
    tries = [minimize(loss, rng.normal(size=24) / 4, method="SLSQP", constraints=limits) for _ in range(4)]
    best = max(-one.fun for one in tries if one.success)
    assert wmmse(tmp_path, H, {"training.weights": weights}) @ weights == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
def test_it_beats_the_design_that_minimises_the_mse(csi):
    ours, theirs = (rates_of({"training.csi": csi}, scheme=s, drops=4) for s in ("wmmse", "centralized"))
    assert ours[:, -1].sum() > theirs[:, -1].sum()
