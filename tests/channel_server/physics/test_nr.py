"""The link abstraction of 5G NR, against Sionna's tables and a simulation of each constellation."""

import numpy as np
import pytest
from scipy.special import logsumexp

from channel_server.physics import nr
from channel_server.physics.nr import MCS, Mcs, bits_per_symbol

pytestmark = pytest.mark.filterwarnings("error")

# Read from the tables of Sionna 2.2.0, which are good to about 1 dB.
REFERENCE_DB = {2: -0.7, 6: 5.9, 11: 10.6, 16: 15.3, 19: 18.4, 23: 21.7, 26: 24.8}
BITS = np.array([mcs.order * mcs.rate for mcs in MCS])
THRESHOLDS_DB = np.array([mcs.threshold_db for mcs in MCS])


def linear(db):
    return 10 ** (np.asarray(db) / 10)


def narrowband(sinr):
    return bits_per_symbol(np.reshape(sinr, (-1, 1, 1))).reshape(np.shape(sinr))


def tabulated(order, db):
    return np.interp(db, nr._GRID_DB, nr._information(order))


def simulated(order, db, symbols=20_000):
    """The mutual information of the whole complex constellation, from random symbols and noise."""
    rng = np.random.default_rng(order)
    side = np.arange(2 ** (order // 2))
    points = (side[:, None] + 1j * side).ravel()
    points -= points.mean()
    points *= np.sqrt(linear(db) / np.mean(abs(points) ** 2))
    noise = (rng.normal(size=symbols) + 1j * rng.normal(size=symbols)) / np.sqrt(2)
    heard = rng.choice(points, symbols) + noise
    doubt = logsumexp(-(abs(heard[:, None] - points) ** 2), axis=1) + abs(noise) ** 2
    return order - doubt.mean() / np.log(2)


def test_the_table_has_the_spectral_efficiencies_that_the_standard_prints():
    printed = (
        "0.2344 0.3770 0.6016 0.8770 1.1758 1.4766 1.6953 1.9141 2.1602 2.4063 2.5703 2.7305 3.0293 3.3223 "
        "3.6094 3.9023 4.2129 4.5234 4.8164 5.1152 5.3320 5.5547 5.8906 6.2266 6.5703 6.9141 7.1602 7.4063"
    )
    assert [mcs.order for mcs in MCS] == [2] * 5 + [4] * 6 + [6] * 9 + [8] * 8
    np.testing.assert_allclose(BITS, np.array(printed.split(), dtype=float), rtol=0, atol=1e-4)


@pytest.mark.parametrize(("index", "db"), REFERENCE_DB.items())
def test_an_mcs_is_first_chosen_near_its_reference_threshold(index, db):
    assert MCS[index].threshold_db == pytest.approx(db, abs=1.3)
    assert narrowband(linear(db - 1.3)) < BITS[index]
    assert narrowband(linear(db + 1.3)) >= BITS[index]


@pytest.mark.parametrize("order", [2, 4, 6, 8])
@pytest.mark.parametrize("db_per_bit", [-1, 1.5, 3])
def test_the_mutual_information_agrees_with_a_simulation(order, db_per_bit):
    db = order * db_per_bit
    assert tabulated(order, db) == pytest.approx(simulated(order, db), abs=0.03)


@pytest.mark.parametrize("mcs", MCS)
def test_a_threshold_lies_a_little_above_what_its_modulation_needs(mcs):
    assert tabulated(mcs.order, mcs.threshold_db - 0.5) > mcs.order * mcs.rate
    assert tabulated(mcs.order, mcs.threshold_db - 2.5) < mcs.order * mcs.rate


def test_each_threshold_is_a_step_to_its_mcs():
    np.testing.assert_array_equal(narrowband(linear(THRESHOLDS_DB + 1e-6)), BITS)
    np.testing.assert_array_equal(narrowband(linear(THRESHOLDS_DB - 1e-6)), [0, *BITS[:-1]])


def test_the_highest_mcs_wins_where_thresholds_do_not_rise(monkeypatch):
    monkeypatch.setattr(nr, "MCS", (Mcs(2, 0.5, 0), Mcs(2, 0.75, 6), Mcs(4, 0.5, 5)))
    assert narrowband(linear([-1, 4, 5.5, 7])).tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize("subcarriers", [2, 7, 48])
def test_a_flat_channel_gives_exactly_what_the_narrowband_air_gives(subcarriers):
    edges = linear(THRESHOLDS_DB)
    sinr = np.concatenate(
        [linear(np.arange(-70, 70, 0.03)), edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf)]
    )
    np.testing.assert_array_equal(bits_per_symbol(np.tile(sinr, (1, subcarriers, 1)))[0], narrowband(sinr))


@pytest.mark.parametrize("subcarriers", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_sinrs_give_nothing_or_the_top(subcarriers, dtype):
    sinr = np.array([np.nan, 0, np.finfo(dtype).tiny, np.finfo(dtype).max, np.inf], dtype)
    assert bits_per_symbol(np.tile(sinr, (1, subcarriers, 1))).tolist() == [[0, 0, 0, BITS[-1], BITS[-1]]]


def test_a_selective_channel_lies_between_its_worst_and_best_subcarriers():
    rng = np.random.default_rng(1)
    sinr = linear(rng.uniform(-15, 45, (200, 1, 5))) * rng.exponential(size=(200, 12, 5))
    bits, worst, best = bits_per_symbol(sinr), narrowband(sinr.min(axis=1)), narrowband(sinr.max(axis=1))
    assert np.all(worst <= bits)
    assert np.all(bits <= best)
    assert np.mean((worst < bits) & (bits < best)) > 0.5
    assert np.all(bits < np.log2(1 + sinr).mean(axis=1))


def test_a_selective_channel_gets_the_highest_mcs_for_which_it_has_the_information():
    rng = np.random.default_rng(2)
    db = rng.uniform(-15, 35, (300, 1, 3)) + rng.normal(0, 8, (300, 6, 3))
    enough = [tabulated(order, db).mean(axis=1) >= tabulated(order, needed) for order, _, needed in MCS]
    np.testing.assert_array_equal(bits_per_symbol(linear(db)), np.max(BITS[:, None, None] * enough, axis=0))


def test_a_perfect_subcarrier_makes_up_for_a_dead_one_only_as_far_as_its_modulation_carries():
    """Half of the coded bits are lost, so only a code rate below a half can work: 64-QAM at 466/1024."""
    assert bits_per_symbol(np.array([[[0.0], [1e30]]])).item() <= 6 * 466 / 1024
