"""The fading that is drawn for supplied set-ups has the supplied statistics."""

import numpy as np
import pytest
from scipy.special import j0

from channel_server.files.setups.reading import FileSetups
from tests.channel_server.rig import medium_for
from tests.setups_rig import (
    CLUSTERED,
    GAIN,
    GAIN_DB,
    LOS,
    PILOT,
    RICIAN_DB,
    SERVES,
    B,
    K,
    M,
    R,
    changed,
    job_for,
    saved,
)

DROPS = 2000
KAPPA = 10 ** (RICIAN_DB / 10)
SHARE = (KAPPA / (1 + KAPPA))[..., None, None]
DIRECT = GAIN[..., None, None] * LOS[..., None] * LOS[..., None, :].conj()
WHITE = GAIN[..., None, None] * np.eye(M)
EXPONENTIAL = GAIN[..., None, None] * 0.7 ** abs(np.arange(M)[:, None] - np.arange(M))
SIGHT = {"rician_k_db": RICIAN_DB, "los": LOS}
RICIAN = SHARE * DIRECT + (1 - SHARE) * R
CASES = {
    "gains": ({"gain_db": GAIN_DB}, {}, WHITE),
    "shifted": ({"R": 100 * R}, {"channel.gain_db": -20.0}, R),
    "correlated": ({"gain_db": GAIN_DB}, {"channel.bs_correlation": 0.7}, EXPONENTIAL),
    "singular": ({"R": changed(DIRECT, (1, 1, 1), 0)}, {}, changed(DIRECT, (1, 1, 1), 0)),
    "rician gains": ({"gain_db": GAIN_DB} | SIGHT, {}, SHARE * DIRECT + (1 - SHARE) * WHITE),
    "one factor": ({"gain_db": GAIN_DB, "los": LOS}, {"channel.rician_k_db": 0.0}, (DIRECT + WHITE) / 2),
    "rician R": ({"R": RICIAN} | SIGHT, {}, RICIAN),
    "book": (
        {"R": R.transpose(3, 4, 1, 2, 0) / 10**-9.4},
        {"channel.preset": "book", "network.bs_noise_dbm": -94.0},
        R,
    ),
}


def medium_of(folder, arrays, sets=None, drops=range(DROPS, 2 * DROPS)):
    plan = job_for(saved(folder, arrays), {"channel.realisations": DROPS} | (sets or {})).plan
    return medium_for(plan, drops)


def links(medium):
    """[drop, bs, ue, bs_ant, ue_ant]"""
    return medium.H.reshape(len(medium.H), B, M, K, -1).swapaxes(2, 3)


@pytest.mark.parametrize("case", CASES)
def test_the_channels_have_the_covariance_that_was_supplied_and_that_a_bs_is_told(tmp_path, case):
    arrays, sets, due = CASES[case]
    medium = medium_of(tmp_path, arrays, sets)
    H = links(medium) / np.sqrt(GAIN[1, ..., None, None])
    unit = due[1] / GAIN[1, ..., None, None]
    for h in np.moveaxis(H, -1, 0):
        assert abs(np.einsum("dbkm,dbkn->bkmn", h, h.conj()) / DROPS - unit).max() < 0.15
    assert abs(H.mean(axis=0)).max() < 0.12  # the line of sight has a random phase
    for b in range(B):
        told = medium.source.large_scale.statistics(f"bs-{b}").R[0]
        np.testing.assert_allclose(told / GAIN[1, b, :, None, None], unit[b], atol=1e-9)
    gain = medium.source.large_scale.state()["gain"][0]
    np.testing.assert_allclose(gain, np.linalg.trace(due[1]).real / M, rtol=1e-9)


@pytest.mark.parametrize("case", ["rician gains", "rician R"])
def test_the_k_factor_shows_in_the_fourth_moment(tmp_path, case):
    arrays, _, due = CASES[case]
    power = abs(links(medium_of(tmp_path, arrays))) ** 2
    mean = np.diagonal(due[1], axis1=-2, axis2=-1).real
    direct = (SHARE[1, ..., 0] * GAIN[1, ..., None]) / mean
    excess = (power**2).mean(axis=(0, -1)) / mean**2 - (2 - direct**2)
    assert abs(excess.mean()) < 0.02 and abs(excess).max() < 0.4


def test_infinite_decibels_give_no_link_no_scattering_or_no_line_of_sight(tmp_path):
    factors = changed(changed(RICIAN_DB, (1, 0, 0), np.inf), (1, 0, 1), -np.inf)
    arrays = {"gain_db": changed(GAIN_DB, (1, 2, 2), -np.inf), "rician_k_db": factors}
    H = links(medium_of(tmp_path, arrays | {"los": changed(LOS, (1, 0, 1), 0)}))
    assert not H[:, 2, 2].any()
    np.testing.assert_allclose(abs(H[:, 0, 0]) ** 2, GAIN[1, 0, 0], rtol=1e-9)
    assert np.mean(abs(H[:, 0, 1]) ** 2) / GAIN[1, 0, 1] == pytest.approx(1, abs=0.05)


def test_the_ues_correlation_and_motion_apply(tmp_path):
    sets = {"channel.ue_correlation": 0.6, "channel.speed_kmh": 100.0, "channel.interval_ms": 0.5}
    medium = medium_of(tmp_path, {"R": R}, sets, range(300))
    scale = np.sqrt(GAIN[0, ..., None, None])
    first = links(medium) / scale
    medium.move_to(1)
    assert np.mean(first[..., 0] * first[..., 1].conj()) == pytest.approx(0.6, abs=0.04)
    doppler_hz = 100 / 3.6 * 3.5e9 / 3e8
    due = j0(2 * np.pi * doppler_hz * 0.5e-3)
    assert np.mean(links(medium) / scale * first.conj()) == pytest.approx(due, abs=0.04)


def test_a_drop_does_not_depend_on_its_batch_and_a_set_up_is_read_once(tmp_path, monkeypatch):
    plan = job_for(saved(tmp_path, CLUSTERED | SIGHT | {"R": RICIAN}), {"channel.realisations": 3}).plan
    whole = medium_for(plan, range(6))
    reads = []
    read = FileSetups.read
    monkeypatch.setattr(FileSetups, "read", lambda file, setups: reads.append(setups) or read(file, setups))
    for drop in range(6):
        alone = medium_for(plan, range(drop, drop + 1))
        np.testing.assert_array_equal(alone.H[0], whole.H[drop])
        told = alone.source.large_scale.statistics("bs-2")
        assert (told.pilot[0] == PILOT[drop // 3]).all() and (told.serves[0] == SERVES[drop // 3, 2]).all()
        assert alone.source.large_scale.statistics("ue-0").R is None
    assert reads == [range(1), range(1, 2)]
