"""The filters over frequency, held against dense LMMSE matrices."""

from types import SimpleNamespace

import numpy as np
import pytest

from nodes.maths import (
    at_power,
    energy,
    separate_by_delay,
    smooth_over_frequency,
    solve_bounded,
    solve_loaded,
    within_power,
)
from nodes.signals.delay_windows import book
from tests.support import gaussian


def sizes(F, T, streams, mirrored=False):
    known = {"subcarriers": F, "pilot_length": F * T, "streams": (1,) * streams}
    return SimpleNamespace(**known, mirrored=mirrored, wideband=True)


def covariance(F, first, last):
    """Of a channel whose power is spread evenly over these delays, in symbols."""
    lag = np.arange(F)[:, None] - np.arange(F)
    return np.exp(-1j * np.pi * lag * (first + last)) * np.sinc(lag * (last - first))


def error(got, due):
    return np.linalg.norm(got - due) / np.linalg.norm(due)


@pytest.mark.parametrize(("F", "T", "streams"), [(48, 2, 8), (50, 1, 6), (21, 3, 7), (1, 8, 5), (4, 1, 4)])
def test_separation_is_the_lmmse_estimate(F, T, streams):
    setup = sizes(F, T, streams)
    S = -(-streams // T)
    P = book(sizes(F, T, S * T))[0]  # it takes every window to be in use
    R = np.tile(covariance(F, -0.1 / S, 0.5 / S), (T, T))
    received = R * (P.conj() @ P.T) + 0.1 * T * np.eye(F * T)
    Y = gaussian(np.random.default_rng(0), 2, 3, F * T)
    due = [(R[:F] * P[:, j]) @ np.linalg.solve(received, Y.mT) for j in range(streams)]
    assert error(separate_by_delay(Y, setup, (-0.1, 0.5), 0.1), np.stack(due, axis=-1)) < 0.01


def test_smoothing_is_the_lmmse_estimate():
    R = covariance(60, -0.2 / 4, 0.5 / 4)
    W = gaussian(np.random.default_rng(0), 2, 60, 5)
    due = R @ np.linalg.solve(R + 0.01 * np.eye(60), W)
    assert error(smooth_over_frequency(W, sizes(60, 2, 8), (-0.2, 0.5), 0.01), due) < 0.002


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("F", [192, 1001, 1920])  # one segment, and several
def test_channels_within_their_windows_come_back_on_every_subcarrier(F, mirrored):
    setup = sizes(F, 2, 7, mirrored)
    rng = np.random.default_rng(1)
    delays = rng.uniform(0, 0.6, (3, 7)) / 4 * (-1 if mirrored else 1)
    C = np.exp(-2j * np.pi * (np.arange(F)[:, None, None] * delays + rng.random((3, 7))))[None]
    Y = np.einsum("dfmj,tfj->dmtf", C, book(setup).reshape(2, F, 7).conj()).reshape(1, 3, -1)
    gap = np.abs(separate_by_delay(Y, setup, loading=1e-6) - C)
    assert gap[:, 16:-16].max() < 0.02 and gap.max() < 0.2  # the band's edges are harder
    assert np.abs(smooth_over_frequency(C, setup, (-0.1, 0.7), 1e-6) - C).max() < 0.01
    assert error(separate_by_delay(Y, sizes(F, 2, 7, not mirrored)), C) > 0.5


def test_a_wrong_argument_is_named():
    setup = sizes(8, 1, 2)
    with pytest.raises(ValueError, match=r"shape \(1, 4, 2\), and should begin with \[drop, 8 subcarriers"):
        smooth_over_frequency(np.ones((1, 4, 2)), setup)
    with pytest.raises(ValueError, match=r"should be \[drop, antenna, 8 symbols"):
        separate_by_delay(np.ones((1, 8, 4, 2)), setup)
    with pytest.raises(ValueError, match="loading must be above 0"):
        separate_by_delay(np.ones((1, 4, 8)), setup, loading=0)
    with pytest.raises(ValueError, match="no axis of subcarriers"):
        solve_bounded(np.ones((1, 4, 4, 4)), np.ones((1, 4, 4, 2)), 1.0)
    setup.wideband = False
    with pytest.raises(ValueError, match="wideband=True"):
        separate_by_delay(np.ones((1, 4, 8)), setup)


def test_the_algebra_takes_an_axis_of_subcarriers():
    W = gaussian(np.random.default_rng(0), 3, 3, 2, 4) * np.array([1, 10, 0.1])[:, None, None]
    for scale in (at_power, within_power):
        np.testing.assert_allclose(
            scale(W, 2.0), W * np.sqrt(2 / energy(W).mean(axis=1))[:, None, None, None]
        )
    loading = np.array([1.0, 2.0, 3.0])  # by drop, though there are as many subcarriers
    for f in range(3):
        np.testing.assert_allclose(solve_loaded(W, loading, W)[:, f], solve_loaded(W[:, f], loading, W[:, f]))
