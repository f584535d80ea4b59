"""The keys of [ofdm]: what is filled in, refused and warned of."""

import pytest

import airbed
from airbed.config.scenario_io import dump_scenario, load_scenario
from airbed.running.lifecycle import job_for
from airlink.errors import BadInput
from tests.support import job, rates_of, run_into, same

BAND = {"ofdm.subcarriers": 12}


def warnings_of(sets, **flags):
    return "\n".join(job(sets, **flags).warnings)


@pytest.mark.parametrize(("length", "nearest"), [(5, 12), (29, 24), (31, 36), (65_536, 65_532)])
def test_a_pilot_length_must_fill_its_symbols(length, nearest):
    with pytest.raises(
        BadInput, match=rf"= {length} is no multiple of ofdm.subcarriers = 12.* is {nearest}\.$"
    ):
        job(BAND | {"training.pilot_length": length})


def test_default_lengths_fill_their_symbols():
    setup = job(BAND | {"data.symbols": 1000}, ues=7).plan.setup
    assert (setup.pilot_length, setup.data_symbols) == (24, 1008)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        ({"training.pilots": "random"}, "told apart by delay"),
        ({"training.pilots": "reuse"}, "cannot work with reused pilots"),
        ({"network.ues": 16, "training.pilot_length": 12}, r"Make it at least 24\.$"),
        ({"ofdm.subcarriers": 65_536, "network.bs": 900, "network.ues": 400}, "memory.* or subcarriers"),
        ({"channel.speed_kmh": 500}, "1,621 Hz is over 5% .* Raise ofdm.spacing_khz to 33 "),
        ({"ofdm.subcarriers": 0}, "ofdm.subcarriers = 0"),
    ],
)
def test_refusals(sets, words):
    with pytest.raises(BadInput, match=words):
        job(BAND | sets, scheme="ota-wideband")


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        ({"ofdm.spacing_khz": 15}, "ofdm.spacing_khz has no effect: the air is narrowband"),
        ({"radio.bs_clock_error_ns": 5}, "radio.bs_clock_error_ns has no effect"),
        ({"ofdm.subcarriers": 1, "ofdm.delay_spread_ns": 5}, "no delay turns a lone subcarrier"),
        ({"ofdm.cyclic_prefix": "ideal"}, "ofdm.cyclic_prefix has no effect"),
        (BAND | {"channel.speed_kmh": 30, "channel.interval_ms": 0.1}, "moves on by only 0.1 ms"),
    ],
)
def test_warnings(sets, words):
    assert words in warnings_of(sets)


@pytest.mark.parametrize(
    "sets",
    [{}, {"network.bs": 1, "ofdm.delay_spread_ns": 50}, {"network.bs": 1, "radio.bs_clock_error_ns": 5}],
)
def test_perfect_csi_is_refused_where_subcarriers_differ(sets):
    with pytest.raises(BadInput, match=r"no node would know its channels. Remove training.csi"):
        job(BAND | {"training.csi": "perfect"} | sets, scheme="wmmse")


@pytest.mark.parametrize(
    ("F", "sets"), [(1, {}), (12, {"network.bs": 1}), (12, {"network.bs_positions": [[50, 50, 10]] * 4})]
)
def test_perfect_csi_on_subcarriers_with_one_channel_is_the_narrowband_one(F, sets):
    sets = sets | {"training.csi": "perfect", "training.pilot_length": 12}
    same(rates_of(sets | {"ofdm.subcarriers": F}, scheme="wmmse"), rates_of(sets, scheme="wmmse"))


DOPPLER_HZ = 30 / 3.6 * 3.5e9 / 299_792_458


@pytest.mark.parametrize(
    ("sets", "interval_ms"),
    [
        ({}, 1 / 24),
        (BAND, 1 / 6),
        (BAND | {"training.pilot_length": 36, "ofdm.spacing_khz": 15}, (14 / 3 + 6) / 14),
        (BAND | {"channel.interval_ms": 2}, 2),
    ],
)
def test_the_interval_follows_the_blocks_unless_it_is_set(sets, interval_ms):
    ready = job(sets | {"channel.speed_kmh": 30})
    assert ready.plan.setup.doppler == pytest.approx(DOPPLER_HZ * interval_ms / 1000)
    assert not ready.warnings


def test_a_stored_scenario_follows_other_blocks_too(tmp_path):
    stored = tmp_path / "scenario.toml"
    stored.write_text(dump_scenario(job(BAND | {"channel.speed_kmh": 30}).scenario))
    again = job_for(load_scenario(stored, {"training.pilot_length": 24}))
    assert again.plan.setup.doppler == pytest.approx(DOPPLER_HZ * (14 / 3 + 3) / 28_000)


def test_a_sound_scenario_has_no_warning():
    assert not warnings_of(BAND | {"ofdm.spacing_khz": 240, "ofdm.delay_spread_ns": 1000})
    assert not warnings_of(BAND | {"ofdm.delay_spread_ns": 100, "data.symbols": 600}, bs=25)


def test_only_a_scenario_that_uses_the_table_stores_it():
    assert "[ofdm]" not in dump_scenario(job().scenario)
    assert "[ofdm]\nsubcarriers = 12\nspacing_khz = 30.0" in dump_scenario(job(BAND).scenario)


def test_the_effective_rate_pays_for_longer_symbols_and_blocks(tmp_path):
    sets = BAND | {"training.pilot_length": 24, "training.block_frames": 1}
    summary = run_into(tmp_path, sets, iterations=5)
    due = (1 - (5 * 14 / 3 + 17) / 280) * summary["sum_rate"]  # 17 blocks, and 280 symbols in a frame
    assert summary["effective_sum_rate"] == pytest.approx(due)
    assert airbed.load(tmp_path).effective_sum_rate(1)[-1] == pytest.approx(due)


def test_a_scheme_that_designs_once_pays_for_its_long_blocks(tmp_path):
    sets = BAND | {"training.pilot_length": 12 * 71, "training.block_frames": 1}
    summary = run_into(tmp_path, sets, scheme="centralized")
    assert summary["effective_sum_rate"] == pytest.approx(summary["sum_rate"] / 2)
