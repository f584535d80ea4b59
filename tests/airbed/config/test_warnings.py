"""Settings that would change nothing, or would not fit, are named before a run starts."""

import resource

import numpy as np
import pytest

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from tests.support import SCHEMES, airbed, gaussian, job, rates_of, same


@pytest.mark.parametrize(
    ("scheme", "key", "value"),
    [
        ("ota-residual", "training.power_scaling", "strict"),
        ("centralized", "training.step", 0.5),
        ("centralized", "training.power_scaling", 1e-9),
        ("ota", "backhaul.bits", 4),
        ("centralized", "backhaul.delay", 2),
        ("ota", "channel.motion", "gauss-markov"),
        ("ota", "channel.carrier_ghz", 28),
        ("ota", "run.deadline_ms", 1),
    ],
)
def test_a_key_with_no_effect_is_named_and_truly_has_none(scheme, key, value):
    (warning,) = job({key: value}, scheme=scheme).warnings
    assert warning.startswith(f"{key} has no effect: ")
    same(rates_of({key: value}, scheme=scheme), rates_of(scheme=scheme))


@pytest.mark.usefixtures("described_here")
def test_the_spacing_has_no_effect_with_a_channel_file(tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * gaussian(np.random.default_rng(0), 4, 3, 2, 2))
    sets = {"file": str(tmp_path / "h.npy"), "axes": "bs,ue,bs_ant,ue_ant", "link": "uplink"}
    warnings = job(
        {f"channel.{key}": value for key, value in sets.items()} | {"network.spacing_m": 5}
    ).warnings
    assert "network.spacing_m has no effect: the channels come from channel.file." in warnings


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_defaults_draw_no_warning_also_when_they_are_spelt_out(scheme):
    first = job(scheme=scheme)
    assert first.warnings == job_for(first.scenario).warnings == ()


@pytest.mark.parametrize("text", ["", "# to do\n", "format = 1\n[network]\n"])
def test_a_scenario_file_that_sets_nothing_draws_a_warning(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    (warning,) = job_for(load_scenario(tmp_path / "s.toml")).warnings
    assert "s.toml" in warning


def test_the_memory_estimate_heeds_ulimit(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))

    flags = ["--drops=2000", "--batch=2000", "--backend=memory", "--workers=1"]
    assert "ulimit -v" in airbed("run", *flags, cwd=tmp_path, status=2, preexec_fn=limit).stderr
