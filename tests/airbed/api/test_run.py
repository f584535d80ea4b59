"""airbed.run: what it takes, what it returns and what it raises."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import airbed
from tests.airbed.running.rig import api_without_a_child
from tests.support import ROOT, gaussian, rates_of, same

SMALL = {"bs": 4, "ues": 3, "iterations": 8, "seed": 7, "backend": "memory"}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_numpy_values_and_paths_are_taken_as_plain_ones(tmp_path, capfd):
    Path("base.toml").write_text("[network]\nbs = 9\nspacing_m = 80\n")
    weights = np.array([1.0, 2.0, 0.5])
    settings = {
        "training.weights": weights,
        "training.step": np.float32(0.25),
        "network": {"ue_antennas": (1, 2, 2)},
    }
    result = airbed.run(
        Path("base.toml"),
        **SMALL | {"bs": np.int64(4), "seed": np.uint8(7)},
        settings=settings,
        faults=np.array(["kill:bs-1@4"]),
        save_state=np.True_,
    )
    plain = {"training.weights": [1.0, 2.0, 0.5], "training.step": 0.25, "network.ue_antennas": [1, 2, 2]}
    same(result.rates, rates_of(plain | {"network.spacing_m": 80}, ["kill:bs-1@4"]))
    assert result.status == "degraded"
    assert result.state.H.shape == (1, 4, 3, 4, 2)
    assert result.folder == (tmp_path / "runs/latest").resolve()
    assert (result.folder / "report.html").is_file()
    assert capfd.readouterr() == ("", "")


def test_a_results_scenario_repeats_it(capsys):
    with api_without_a_child():
        first = airbed.run(**SMALL | {"seed": None}, faults="drop:ue-*@2-6,p=0.5")
    again = airbed.run(first.scenario, progress=True)
    same(again.rates, first.rates)
    assert again.folder != first.folder
    assert f"sum rate {first.sum_rate:6.1f} bps/Hz" in capsys.readouterr().err


@api_without_a_child()
def test_a_channel_file_sizes_a_scenario_and_its_warning_reaches_the_caller():
    np.save("h.npy", 1e-5 * gaussian(np.random.default_rng(0), 2, 3, 2, 2) * [[[1]], [[1]], [[0]]])
    scenario = airbed.Scenario()
    scenario.channel.file = "h.npy"
    scenario.channel.axes = "bs,ue,bs_ant,ue_ant"
    scenario.channel.link = "uplink"
    with pytest.warns(UserWarning, match="all zero for 1 of 3 UEs"):
        result = airbed.run(scenario, iterations=2, backend="memory")
    assert result.bs_power_mean_w.shape == (1, 2)
    assert "For a map, give" in (result.folder / "report.html").read_text()


def test_runs_from_threads_keep_apart():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda seed: airbed.run(**SMALL | {"seed": seed}), (1, 2), timeout=120))
    for seed, result in zip((1, 2), results, strict=True):
        same(result.rates, rates_of(seed=seed))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"settings": {"training.stepp": 0.2}}, "Did you mean training.step?"),
        ({"settings": {"training.step": np.nan}}, "training.step = nan"),
        ({"settings": {"training.step": object()}}, "training.step cannot hold a value of type object"),
        ({"settings": {"channel.file": np.ones(2, complex)}}, "numpy.save"),
        ({"settings": ["training.step=0.2"]}, "settings should be a mapping"),
        ({"scenario": {"network": {"bs": 4}}}, "settings={...}"),
        ({"faults": 3}, "faults should be a spec"),
        ({"out": 3}, "out should be a path"),
        ({"out": "a\0b"}, "out"),
    ],
)
def test_bad_input_is_raised_before_anything_starts(tmp_path, arguments, message):
    with pytest.raises(airbed.BadInput, match=re.escape(message)):
        airbed.run(**arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [("raise KeyError('my mistake')", "my mistake"), ("import os; os._exit(5)", "exited with status 5")],
)
def test_a_scheme_that_breaks_raises_run_failed(line, message):
    source = (ROOT / "nodes/schemes/ota.py").read_text()
    Path("mine.py").write_text(source.replace("alpha = ", f"{line}; alpha = "))
    with pytest.raises(airbed.RunFailed, match=message):
        airbed.run(**SMALL, scheme=Path("mine.py"))


def test_the_manual_names_all_that_is_public():
    manual = (ROOT / "docs/api.md").read_text()
    members = {*airbed.Result.__annotations__, *(name for name in vars(airbed.Result) if name[0] != "_")}
    for name in (*airbed.__all__, *members):
        assert re.search(rf"`(airbed\.)?{name}[`(]", manual), name
    assert all(getattr(airbed, name).__name__ == name for name in airbed.__all__)
    assert not hasattr(airbed, "no_such_name")
