"""But for ill_conditioned.npy, the files in cases/ hold one set of channels, as different tools save them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from airbed.config.scenario_io import load_scenario
from airbed.running.batches import Task, run_task
from airbed.running.lifecycle import job_for
from channel_server.files.channels import FileChannels
from channel_server.files.describe import describe

CASES = Path(__file__).parent / "cases"
USUAL = {"axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}


def case(name, drops=None, training=None, **keys):
    run = {"seed": 1, "backend": "memory", "drops": drops}
    training = training or {"scheme": "ota-residual"}
    settings = {"channel": {"file": str(CASES / name), **keys}, "run": run, "training": training}
    return job_for(load_scenario(None, settings), describe=describe)


def sum_rate(job):
    return run_task(Task(job.plan, (range(job.drops),))).parts[0].arrays["rates"][:, -1].sum(axis=-1).mean()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("clean.npy", USUAL),
        ("sionna_pair.npy", {"preset": "sionna", "link": "downlink"}),
        ("deepmimo_512.npy", {"preset": "deepmimo", "fft_size": 512}),
        ("octave.h5", USUAL),
        ("measured.nc", USUAL | {"variable": "re", "imag_variable": "im"}),
        ("measured.nc", {"link": "uplink"}),
        ("empty_drops.npy", USUAL | {"drops": 2}),
        ("over_noise.npy", USUAL | {"gain_db": -74}),
    ],
)
def test_each_gives_the_clean_channels_with_no_warning(name, keys):
    job = case(name, **keys)
    with FileChannels(job.plan.air_settings.file) as file:
        H = file.read(0, job.drops) * 10 ** (job.plan.air_settings.gain_db / 20)
    assert_allclose(H, np.load(CASES / "clean.npy"), rtol=1e-12)
    assert not job.warnings


def test_the_clean_channels_keep_their_rate():
    assert sum_rate(case("clean.npy", **USUAL)) == pytest.approx(42.7, abs=0.05)


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("deepmimo_512.npy", {"preset": "deepmimo"}, "Set channel.fft_size"),
        ("empty_drops.npy", USUAL, "all zero in 2 of 4 drops"),
        ("over_noise.npy", USUAL, "divided by the noise"),
        ("over_noise.npy", USUAL | {"gain_db": -20}, "divided by the noise"),
    ],
)
def test_what_would_give_a_wrong_rate_draws_one_warning(name, keys, expected):
    (warning,) = case(name, **keys).warnings
    assert expected in warning


def test_wmmse_copes_with_the_ill_conditioned_channel():
    job = case("ill_conditioned.npy", training={"scheme": "wmmse", "csi": "perfect"}, **USUAL)
    assert sum_rate(job) >= 26
