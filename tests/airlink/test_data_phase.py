"""The data phase is refused where it is too short to measure the SINR."""

import numpy as np
import pytest

from airlink.data_phase import measure
from airlink.errors import BadInput
from tests.support import gaussian, job


@pytest.mark.parametrize(("sets", "least"), [({}, 50), ({"ofdm.subcarriers": 12}, 600)])
def test_too_few_symbols_are_refused(sets, least):
    for symbols in (2, least - least // 50):
        with pytest.raises(BadInput, match=rf"Raise data\.symbols to {least} or more"):
            job(sets | {"data.symbols": symbols})
    assert job(sets | {"data.symbols": least}).plan.setup.data_symbols == least


@pytest.mark.parametrize("sinr", [0.01, 1, 1e4])
def test_the_fewest_symbols_allowed_measure_the_rate(sinr):
    rng = np.random.default_rng(2)
    sent = np.exp(0.5j * np.pi * (rng.integers(4, size=(300, 1, 50 * 20)) + 0.5))
    measured = measure(sent, sinr**0.5 * sent + gaussian(rng, *sent.shape), subcarriers=20)["sinr"]
    assert np.log2(1 + measured).mean() == pytest.approx(np.log2(1 + sinr), abs=0.03)
