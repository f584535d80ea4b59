"""Noise that is kept for the next batch is the noise that would be drawn."""

import numpy as np
import pytest

from airlink.entropy import Streams
from channel_server.physics.noise import NOISE_CACHE
from tests.support import rates_of

POINTS = [
    {"training.scheme": "ota"},
    {"training.scheme": "local-mmse", "network.bs_noise_dbm": -80},
    {"training.scheme": "ota", "run.seed": 8},
    {"training.scheme": "ota", "network.bs_antennas": 2},
]


@pytest.mark.parametrize("room", [10_000, 10**8])
def test_no_bit_of_a_rate_changes(room):
    fresh = [rates_of(point, drops=2) for point in POINTS]
    with NOISE_CACHE.used(room):
        kept = [rates_of(point, drops=2) for point in POINTS]
    NOISE_CACHE.forget()
    np.testing.assert_array_equal(kept, fresh)


def test_a_second_point_draws_no_noise(monkeypatch):
    labels = []
    stream = Streams.stream
    with NOISE_CACHE.used(10**8):
        rates_of(POINTS[0])
        monkeypatch.setattr(
            Streams, "stream", lambda self, *label: labels.extend(label) or stream(self, *label)
        )
        rates_of(POINTS[1])
    assert "fading" in labels and "noise" not in labels
    rates_of(POINTS[1])
    NOISE_CACHE.forget()
    assert "noise" in labels
