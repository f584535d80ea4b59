"""Large networks spread and despread by FFT, and the air multiplies on all cores."""

import numpy as np
import pytest

from airlink.wire.messages import Welcome
from channel_server.physics.medium import product
from nodes.scheme import BaseStation
from nodes.signals import pilots
from tests.airbed.audit.rig import scheme_with
from tests.support import gaussian, job, rates_of

LONG = {"network.ue_antennas": [2, 1, 3], "training.pilot_length": 5500}


def by_both_ways(monkeypatch, sets, **flags):
    by_fft = rates_of(sets, drops=2, **flags)
    monkeypatch.setattr(pilots, "_FFT_FROM", np.inf)
    return by_fft, rates_of(sets, drops=2, **flags)


@pytest.mark.parametrize("streams", [1, [2, 1, 3]])
@pytest.mark.parametrize("name", ["ota", "ota-residual", "local-mmse"])
def test_the_fft_gives_the_rates_of_the_products(monkeypatch, name, streams):
    by_fft, plain = by_both_ways(monkeypatch, LONG | {"network.ue_streams": streams}, scheme=name)
    np.testing.assert_allclose(by_fft, plain, rtol=0, atol=1e-8)
    assert (by_fft != plain).any()


def test_a_scheme_that_sets_its_own_pilots_is_sent_on_them(monkeypatch, tmp_path):
    body = """
        def reverse(self):
            self.P = self.P[:, ::-1]
        BS.prepare = UE.prepare = reverse
        """
    np.testing.assert_array_equal(*by_both_ways(monkeypatch, LONG, scheme=scheme_with(tmp_path, body)))


def test_pilots_that_a_scheme_sets_again_replace_the_first():
    bs = BaseStation(Welcome(job().plan.setup, b"s", b"o", 1.0), 0, range(1))
    bs.W = 0.1 * gaussian(np.random.default_rng(0), 1, 4, 3)
    for _ in range(2):
        bs.P = 1j * bs.P
        np.testing.assert_allclose(bs.downlink(), bs.W @ bs.P.conj().mT)


def test_a_large_product_in_pieces_is_the_whole_one():
    rng = np.random.default_rng(0)
    A = gaussian(rng, 2, 430, 300)
    B = gaussian(rng, 2, 300, 270)
    np.testing.assert_allclose(product(A, B), A @ B, rtol=0, atol=1e-11)
