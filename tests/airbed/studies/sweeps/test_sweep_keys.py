"""What a sweep can vary, and what its tables and plots then say."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import airbed as api
from airbed.display import palette
from airbed.studies.plots import draw
from nodes.loading.catalogue import BUILT_IN
from tests.airbed.studies.rig import read, sum_rates, sweep
from tests.support import rates_of, run_into, same

pytestmark = [pytest.mark.usefixtures("charts"), pytest.mark.usefixtures("honest_schemes")]
RATES = "Sum rate after training"
SETUPS = {"channel.realisations": 10, "network.ue_antennas": 1}
LOUD = """
from nodes.scheme import DL, UL1, BaseStation, Scheme

class BS(BaseStation):
    def update(self, heard):
        self.W = 2 * self.W

SCHEME = Scheme(name="loud", bs=BS, iteration=(DL, UL1), percentile=100)
"""
CHATTY = """
from nodes.scheme import DL, BaseStation, Scheme, uplink

SCHEME = Scheme(name="chatty", bs=BaseStation, iteration=(DL, *map(uplink, "abcd")))
"""


def variant(name, changes="", scheme="ota"):
    """A file that holds a built-in scheme, with `changes` to its declaration."""
    text = f"\nimport dataclasses\nSCHEME = dataclasses.replace(SCHEME, {changes})\n"
    Path(name).write_text(BUILT_IN[scheme].read_text() + text)
    return name


def legend(chart):
    return [text.get_text() for text in draw(chart).subfigs[1].legends[0].get_texts()]


def mean_sum_rate(sets, **flags):
    return rates_of(sets, **{"iterations": 3, "drops": 3} | flags)[:, -1].sum(axis=1).mean()


@pytest.mark.parametrize(
    ("key", "typed", "values"),
    [
        ("network.ue_streams", "1,2,[2,1,2]", [1, 2, [2, 1, 2]]),
        ("network.layout", "grid,random", ["grid", "random"]),
        ("network.area_m", "none,500", [None, 500]),
        ("channel.angular_spread_deg", "none,15", [None, 15]),
        ("channel.realisations", "1,3", [1, 3]),
        ("radio.evm_db", "none,-20", [None, -20]),
        ("radio", "{},{bs_phase_error_deg=30,drift_deg=5}", [{}, {"bs_phase_error_deg": 30, "drift_deg": 5}]),
        ("training.power_scaling", "statistical,strict", ["statistical", "strict"]),
    ],
)
def test_a_varied_key_gives_the_numbers_of_single_runs(key, typed, values):
    sweep("--vary", f"{key}={typed}")
    same(sum_rates(), [mean_sum_rate({key: value}) for value in values])
    assert len(set(sum_rates())) == len(values)


def test_none_unsets_a_key_that_the_scenario_sets():
    Path("s.toml").write_text("[channel]\nrician_k_db = 10\n")
    sweep("s.toml", "--vary", "channel.rician_k_db=none")
    assert read()[0]["channel.rician_k_db"] == "none"
    same(sum_rates(), [mean_sum_rate({})])


def test_options_of_every_type_can_be_varied(charts):
    defaults = "{'day': __import__('datetime').date.min, 'word': 'a', 'on': False, 'taps': [1], 'map': {}}"
    scheme = variant("mine.py", f"name='mine', options={defaults}")
    typed = {"day": "2020-01-01,2020-01-02", "word": '"a,b",none', "taps": "[1,2],[]", "map": "{a=1,b=2},{}"}
    axes = [f"--vary=training.options.{name}={values}" for name, values in typed.items()]
    assert "16 to run" in sweep("--scheme", scheme, "--set=training.options={on=true}", *axes, out=None)
    first, *_, last = read(next(Path("sweeps").glob("*/sweep.csv")))
    assert [first[f"training.options.{name}"] for name in typed] == [
        "2020-01-01",
        "a,b",
        "[1, 2]",
        '{"a": 1, "b": 2}',
    ]
    assert [last[f"training.options.{name}"] for name in typed] == ["2020-01-02", "none", "[]", "{}"]
    assert len(charts[RATES].panels) == 8


def test_an_option_that_is_set_survives_a_varied_table_of_options():
    sweep(
        "--scheme",
        variant("mine.py", "options={'a': 0, 'b': 0}"),
        "--set=training.options.a=5",
        "--vary=training.options={b=1}",
    )
    with np.load(Path("out", read()[0]["point"])) as point:
        assert b'"options": {"a": 5, "b": 1}' in point["settings"].tobytes()


def test_an_edited_copy_has_neither_the_label_nor_the_look_of_the_papers_scheme(charts):
    shown = sweep("--fair", "--scheme", f"ota,{variant('ota.py')}", "--vary=training.step=0.1")
    assert legend(charts[RATES]) == ["Distributed-OTA", "ota.py: ota (edited)"]
    assert shown.count("Distributed-OTA") == 1
    own, copy = palette.styles(series.scheme for series in charts[RATES].panels[0].series).values()
    assert own.colour != copy.colour and own.marker != copy.marker


def test_a_broken_limit_is_counted_and_marked_and_fair_prevents_it(charts):
    Path("loud.py").write_text(LOUD)
    options = ["--scheme", "ota,ota-residual,loud.py", "--vary=training.step=0.1"]
    sweep(*options, "--set=training.power_limit=measure")
    assert [float(row["bs_over_limit"]) > 0 for row in read()] == [False, False, True]
    assert legend(charts[RATES]) == [
        "Distributed-OTA",
        "OTA-residual (Airbed's extension)",
        "loud.py, over the BS limit",
        "Broke a power limit",
    ]

    assert "scaled down" in sweep(*options, "--fair")
    assert [float(row["bs_over_limit"]) > 0 for row in read()] == [False, False, True]
    assert {(row["ue_over_limit"], row["power_limit"]) for row in read()} == {("0.0", "enforce")}
    assert "limit" not in " ".join(legend(charts[RATES]))
    fair = {"training.power_limit": "enforce", "training.beta_step_db": 1, "training.power_scaling": "strict"}
    same(sum_rates()[0], mean_sum_rate(fair | {"training.step": 0.1}))


def test_the_effective_rate_pays_for_extra_phases():
    Path("chatty.py").write_text(CHATTY)
    sweep("--scheme", "chatty.py", "--set", "training.block_frames=1")
    (row,) = read()
    same(float(row["effective_sum_rate"]) / float(row["sum_rate"]), 1 - 3 * 5 * (14 / 9) / 1120)


def test_intervals_count_setups_and_the_hardening_bound_is_that_of_a_run(charts, tmp_path):
    options = [f"--set={key}={value}" for key, value in SETUPS.items()]
    sweep(*options, "--drops=20", "--batch=7")
    assert "Hardening bound" in sweep(*options, "--drops=40", "--batch=15")
    (row,) = read()
    run_into(tmp_path / "run", SETUPS, iterations=3, drops=40)
    run = api.load(tmp_path / "run")
    by_setup = {
        "": run.rates[:, -1].sum(axis=1).reshape(4, 10).mean(axis=1),
        "hardening_": run.hardening_rates.sum(axis=1),
    }
    for prefix, samples in by_setup.items():
        expected = [samples.mean(), *stats.t.interval(0.95, 3, samples.mean(), stats.sem(samples))]
        same([float(row[prefix + name]) for name in ("sum_rate", "ci95_low", "ci95_high")], expected)
    assert (row["setups"], read("out/curves.csv")[-1]["ci95_low"]) == ("4", row["ci95_low"])
    chart = charts["Sum rate during training"]
    assert "over 4 set-ups" in chart.note and "Distributed-OTA, hardening bound" in legend(chart)


def test_one_setup_has_no_interval(charts):
    sweep("--set=channel.realisations=3")
    chart = charts["Sum rate during training"]
    assert read()[0]["ci95_low"] == "" and math.isnan(chart.panels[0].series[0].y[-1].low)


@pytest.mark.parametrize(("options", "said"), [("p=0.5", False), ("p=0.5,independent=false", True)])
def test_a_sweep_says_if_every_drop_loses_the_same_messages(charts, options, said):
    shown = sweep("--vary", f"fault=none,drop:ue-*@1-,{options}")
    assert ("one pattern" in shown) is ("one pattern" in charts[RATES].note) is said
