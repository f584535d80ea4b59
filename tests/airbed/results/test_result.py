"""airbed.load, and what a Result computes, draws and exports."""

import csv
import json
import shutil
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.io import loadmat

import airbed
from airbed.config.request import Request
from airbed.report import write_report
from airbed.results.folder import RunFolder
from airbed.results.metrics import METRICS, TIME_TO_90
from airbed.running import lifecycle
from airbed.studies.sweeps import sweep
from airbed.studies.sweeps.grid import Combination
from tests import support
from tests.support import command, into, job, rates_of, run_into, same


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run_into(folder, {"data.symbols": 50}, ["kill:bs-1@4"], drops=2, save_state=True)
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def add_batch(folder, ready, drops):
    folder.add(support.run_task(support.Task(ready.plan, (drops,))).parts[0])


def test_a_result_agrees_with_its_summary(finished):
    result = airbed.load(str(finished))
    assert result.rates.shape == (2, 9, 3)
    assert result.sum_rate == result.summary["sum_rate"] == pytest.approx(result.sum_rate_curve[-1])
    assert result.sum_rate_curve[0] == pytest.approx(result.summary["sum_rate_start"])
    assert result.scenario.network.bs == 4
    assert result.data_ser.shape == result.ue_power_peak_w.shape == (2, 3)
    assert result.state.W.shape == (2, 4, 4, 3)
    assert "degraded, 2 drops" in repr(result)


@pytest.mark.parametrize(("scheme", "spent"), [("ota", np.arange(9)), ("centralized", 0)])
def test_the_effective_sum_rate_pays_for_the_iterations_that_ran(tmp_path, scheme, spent):
    figures = run_into(tmp_path, {"training.block_frames": 0.5}, scheme=scheme)
    result = airbed.load(tmp_path)
    same(result.effective_sum_rate(0.5), (1 - 14 / 3 * spent / 560) * result.sum_rate_curve)
    same(result.effective_sum_rate(0.5)[-1], figures["effective_sum_rate"])
    assert result.state is None and result.data_ser is None
    with pytest.raises(airbed.BadInput, match="frames"):
        result.effective_sum_rate(0)


def test_plot_draws_the_curve_and_the_fault(finished):
    result = airbed.load(finished)
    ax = Figure().subplots()
    assert result.plot(ax, c="red", label="mine") is ax
    curve, fault = ax.lines
    same(curve.get_ydata(), result.sum_rate_curve)
    assert (curve.get_color(), curve.get_label(), fault.get_xdata()[0]) == ("red", "mine", 4)
    assert ax.get_ylabel() == "Sum rate (bps/Hz)"


def test_plot_against_time_puts_the_curve_and_the_fault_at_their_times(tmp_path):
    run_into(tmp_path, faults=["delay:bs-1@3-5,ms=2,dist=exponential"], drops=4)
    result = airbed.load(tmp_path)
    ax = result.plot(Figure().subplots(), x="time")
    time_s = result.elapsed_s.mean(axis=0)
    curve, fault = ax.lines
    band, ring = ax.collections
    same(curve.get_xdata(), time_s)
    same(curve.get_ydata(), result.sum_rate_curve)
    assert fault.get_xdata()[0] == time_s[3]
    assert ax.get_xlabel() == "Network time (s)"
    first = np.argmax(result.sum_rate_curve >= 0.9 * result.sum_rate)
    np.testing.assert_allclose(ring.get_offsets()[0], [result.time_to_90_s, result.sum_rate_curve[first]])
    half = stats.t.ppf(0.975, 3) * stats.sem(result.rates[:, -1].sum(axis=1))
    ends = sorted({y for x, y in band.get_paths()[0].vertices if x == time_s[-1]})
    np.testing.assert_allclose(ends, [result.sum_rate - half, result.sum_rate + half])
    with pytest.raises(airbed.BadInput, match='"iteration" or "time"'):
        result.plot(x="seconds")


def test_plot_and_repr_follow_the_lead(tmp_path, finished):
    sets = {"score.extra": ["nr"], "score.lead": "uplink_throughput_mbps"}
    run_into(tmp_path, sets, scheme="ota-residual", uplink=True, drops=4)
    result = airbed.load(tmp_path)
    totals = result.scores["uplink_throughput_mbps"].sum(axis=2)
    mean = totals.mean(axis=0)
    ax = result.plot(Figure().subplots(), x="time")
    curve, downlink = ax.lines
    band, ring = ax.collections
    same(curve.get_ydata(), mean)
    same(downlink.get_ydata(), result.scores["throughput_mbps"].sum(axis=2).mean(axis=0))
    assert [line.get_label().split()[-1] for line in ax.lines] == ["uplink", "downlink"]
    assert ax.get_ylabel() == "NR throughput (Mbit/s)"
    np.testing.assert_allclose(ring.get_offsets()[0], [result.time_to_90_s, mean[mean >= 0.9 * mean[-1]][0]])
    high = max(y for x, y in band.get_paths()[0].vertices if x == curve.get_xdata()[-1])
    assert high == pytest.approx(mean[-1] + stats.t.ppf(0.975, 3) * stats.sem(totals[:, -1]))
    assert f"uplink NR throughput {mean[-1]:.1f} Mbit/s" in repr(result)
    with pytest.raises(airbed.BadInput, match="other axes"):
        airbed.load(finished).plot(ax)


def test_an_uplink_scheme_shows_no_downlink(uplink_only, finished):
    result = airbed.load(uplink_only)
    ax = result.plot(Figure().subplots())
    (curve,) = ax.lines
    same(curve.get_ydata()[-1], result.uplink_sum_rate)
    assert ax.get_ylabel() == "Uplink sum rate (bps/Hz)"
    assert f"uplink sum rate {result.uplink_sum_rate:.1f} bps/Hz" in repr(result)
    airbed.load(finished).plot(ax)
    assert result.plot(ax).get_ylabel() == "Sum rate (bps/Hz)"


def test_exports_read_back_exactly(finished, tmp_path):
    result = airbed.load(finished)
    command("export", finished, "out/é 1.MAT", cwd=tmp_path)
    mat = loadmat(tmp_path / "out/é 1.MAT")
    np.testing.assert_array_equal(mat["rates"], result.rates)
    np.testing.assert_array_equal(mat["H"], result.state.H)
    assert mat["last_iteration"].dtype == float
    assert json.loads(mat["summary_json"][0]) == result.summary
    assert tomllib.loads(mat["scenario_toml"][0])["run"]["seed"] == 7

    table = np.genfromtxt(result.to_csv(tmp_path / "rates.csv"), delimiter=",", names=True, dtype=None)
    assert len(table) == result.rates.size
    np.testing.assert_array_equal(
        result.rates[table["drop"], table["iteration"], table["ue"]], table["rate_bps_hz"]
    )
    assert ".mat, .csv or .json" in command("export", finished, "a.xlsx", cwd=tmp_path, status=2).stderr


def test_an_interrupted_run_gives_its_finished_drops(tmp_path):
    ready = job(drops=12)
    expected = rates_of(drops=12)
    with RunFolder.create(into(ready, tmp_path)) as folder:
        with pytest.raises(airbed.BadInput, match="no finished drop"):
            airbed.load(tmp_path)
        add_batch(folder, ready, range(10, 12))
        killed = airbed.load(tmp_path)
        folder.finish("Interrupted.")
        failed = airbed.load(tmp_path)
        assert "Drop 0, which has not finished" in write_report(tmp_path).read_text()
        add_batch(folder, ready, range(2, 3))
        killed_after_resuming = airbed.load(tmp_path)
    for result, drops in ((killed, [10, 11]), (failed, [10, 11]), (killed_after_resuming, [2, 10, 11])):
        assert (result.status, list(result.drop)) == ("failed", drops)
        assert result.summary["drops_finished"] == len(drops)
        same(result.rates, expected[drops])
    assert failed.summary["error"] == "Interrupted."
    page = write_report(tmp_path).read_text()
    assert "3 of 12 drops" in page
    assert "Only the batches that finished are counted" in page
    assert "<h3>By node</h3>" in page


def test_loading_needs_neither_the_scheme_nor_the_channel_file(copy, finished):
    text = (copy / "scenario.toml").read_text().replace('"ota"', '"gone.py"')
    (copy / "scenario.toml").write_text(text.replace("[channel]", '[channel]\nfile = "gone.npz"'))
    same(airbed.load(copy).rates, support.rates(finished))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", b'{"format": 3}', "later release"),
        ("scenario.toml", b"format = 4", "later release"),
        ("summary.json", b"[]", "summary.json is damaged"),
        ("summary.json", b'{"format": 1, "status": "ok"}', "summary.json is damaged"),
        ("results.npz", b"PK\x03\x04", "results.npz is damaged"),
        ("results.npz", None, "Cannot read .*results.npz"),
        ("scenario.toml", None, "is no run folder"),
    ],
)
def test_a_folder_that_cannot_be_read_is_refused_by_name(copy, name, content, message):
    (copy / name).write_bytes(content) if content else (copy / name).unlink()
    with pytest.raises(airbed.BadInput, match=message):
        airbed.load(copy)


@pytest.mark.parametrize(
    "edit",
    [{"sum_rate": "high"}, {"status": "fine"}, {"faults": [{}]}, {"format": 0}, {"format": "2"}],
    ids=str,
)
def test_a_summary_with_a_wrong_field_is_refused_by_name(copy, edit):
    (copy / "summary.json").write_text(json.dumps(support.summary(copy) | edit))
    with pytest.raises(airbed.BadInput, match=r"summary\.json is damaged"):
        airbed.load(copy)


def test_every_metric_reaches_the_summary_the_terminal_the_report_an_export_and_a_sweep(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(sweep, "render", lambda chart, file_type: b"plot")  # drawing is slow
    sets = {"network.ue_antennas": 1, "channel.realisations": 10, "training.block_frames": 1.0}
    sets["score.extra"] = ["estimated", "nr"]
    scenario = job(sets, scheme="p-mmse", uplink=True, drops=20, iterations=1).scenario
    lifecycle.run(scenario, Request(out=tmp_path / "run", quiet=True))
    terminal = capsys.readouterr().out
    result = airbed.load(tmp_path / "run")
    page = (tmp_path / "run/report.html").read_text()
    mat = loadmat(result.to_mat(tmp_path / "run.mat"))
    sweep.run_sweep([Combination("p-mmse", {}, scenario)], tmp_path / "sweep")
    (row,) = csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines())
    for metric in METRICS:
        value = result.summary[metric.name]
        exported = mat[metric.name]  # the array elapsed_s takes the place of its metric
        assert (exported[:, -1].mean() if metric.name == "elapsed_s" else exported.item()) == value
        assert float(row[metric.column or metric.name]) == pytest.approx(value)
        if metric.label and value:
            assert metric.text(value) in terminal
            before = "<small>" if metric is TIME_TO_90 else f"<dt>{metric.label}</dt><dd>"
            assert before + metric.text(value) in page
