"""What the report says about network time and testbed time."""

import html
import json
import re
import shutil

import numpy as np
import pytest

import airbed as api
from airbed.display.console import duration
from airbed.report import write_page, write_report
from airbed.results.reading import to_json
from airbed.results.timing import timing_of
from airlink.wire.times import BatchTimes, NodeTimes, PhaseTimes
from tests.airbed.report.test_findings import text_of
from tests.airbed.report.test_page import MARKUP, charts, value_at, words
from tests.support import ROOT, run_into, summary

BY_TIME = "Sum rate against network time"
DELAY = "delay:bs-1@3-5,ms=20"
SLOW = """
import time

from nodes.scheme import DL, UL1, BaseStation, LimitedUE, Scheme


class BS(BaseStation):
    def update(self, heard):
        time.sleep(0.1 if self.index == 2 else 0)


SCHEME = Scheme(name="slow", summary="", bs=BS, ue=LimitedUE, iteration=(DL, UL1))
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    run_into(root / "prompt", drops=3)
    run_into(root / "delayed", faults=[DELAY], drops=3)
    run_into(root / "slightly", faults=["delay:bs-1@3-5,ms=0.05"], drops=3)
    return root


def table(page, title):
    """Its rows by their first cell, each as a dict by column."""
    found = re.search(rf"<h3>{title}</h3>.*?</table>", page, re.S)
    head, *rows = (
        [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row)]
        for row in re.findall("<tr>.*?</tr>", found[0])
    )
    return {row[0]: {name: cell for name, cell in zip(head, row, strict=True) if name} for row in rows}


def points(chart, label):
    line = next(path for path in chart.iter("path") if path.findtext("title") == label)
    return np.array([point.split() for point in line.get("d")[1:].split("L")], float).T


def x_of(chart, tick):
    return next(
        float(t.get("x")) for t in chart.iter("text") if (t.text, t.get("text-anchor")) == (tick, "middle")
    )


def with_times(runs, folder, *batches):
    """A run whose air has measured these nodes, in batches of 10 iterations and 1 s."""
    times = []
    for nodes in batches:
        hosts = {node.host: node.blocking_ms for node in nodes.values()}
        phases = {"dl": PhaseTimes(1000.0, 250.0)}
        times.append(([100.0] * 10, BatchTimes(nodes=nodes, hosts=hosts, phases=phases)))
    shutil.copytree(runs / "prompt", folder)
    (folder / "summary.json").write_text(json.dumps(summary(folder) | {"timing": to_json(timing_of(times))}))
    return write_report(folder).read_text()


def test_the_curve_its_fault_and_its_ring_stand_at_their_times(runs):
    result = api.load(runs / "slightly")
    chart = charts(write_report(result.folder).read_text())[BY_TIME]
    time_s = result.elapsed_s.mean(axis=0)

    def seconds(x):
        return 0.0005 * (np.array(x, float) - x_of(chart, "0")) / (x_of(chart, "0.5") - x_of(chart, "0"))

    xs, ys = points(chart, "Distributed-OTA")
    np.testing.assert_allclose(seconds(xs), time_s, atol=1e-6)
    np.testing.assert_allclose(value_at(chart, ys), result.sum_rate_curve, atol=0.05)
    shapes = {path.findtext("title"): re.split("[M HVa]", path.get("d")) for path in chart.iter("path")}
    bar = shapes["delay:bs-1@3-5,ms=0.05"]
    np.testing.assert_allclose(seconds([bar[1], bar[3]]), time_s[[3, 6]], atol=1e-6)
    ring = shapes[f"slightly: 90% after {duration(result.time_to_90_s)}"]
    assert seconds(float(ring[1]) + 7) == pytest.approx(result.time_to_90_s, abs=1e-6)


def test_one_run_has_the_chart_only_if_it_waited(runs):
    assert BY_TIME not in charts(write_report(runs / "prompt").read_text())
    result = api.load(runs / "delayed")
    text = text_of(result.folder)
    total, to_90 = duration(result.elapsed_s[:, -1].mean()), duration(result.time_to_90_s)
    assert f"Network time {total} {to_90} to 90% of the rate" in text
    assert "Without the waits for delayed messages, it would take 0.333 ms." in text


def test_a_comparison_has_room_for_times_that_differ_widely(runs, tmp_path):
    page = write_page([runs / "prompt", runs / "delayed"], tmp_path / "page.html").read_text()
    chart = charts(page)[BY_TIME]
    decade = x_of(chart, "100 ms") - x_of(chart, "10 ms")
    for name in ("prompt", "delayed"):
        end = points(chart, f"{name}: Distributed-OTA")[0, -1]
        seconds = 0.01 * 10 ** ((end - x_of(chart, "10 ms")) / decade)
        assert seconds == pytest.approx(api.load(runs / name).elapsed_s[:, -1].mean(), rel=0.01)
        assert end > 300


def test_each_iteration_has_the_time_of_its_phases(runs):
    chart = charts(write_report(runs / "delayed").read_text())["Each iteration"]
    logged = map(json.loads, (runs / "delayed/events.jsonl").read_text().splitlines())
    phases = [event for event in logged if event["event"] == "phase" and event["drop"] == 0]
    expected = np.bincount([one["iteration"] for one in phases], [one["ms"] for one in phases])
    names = {one["phase"] for one in phases}
    tops = {}
    for path in (path for path in chart.iter("path") if path.findtext("title") in names):
        for x, top in re.findall(r"M([\d.]+) [\d.]+H[\d.]+V([\d.]+)", path.get("d")):
            tops[float(x)] = min(tops.get(float(x), np.inf), float(top))
    drawn = value_at(chart, [tops[x] for x in sorted(tops)])
    np.testing.assert_allclose(drawn, expected, atol=expected.max() / 300)
    assert DELAY in words(chart)


@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_a_slow_node_is_named_and_listed_first(tmp_path, backend):
    (tmp_path / "slow.py").write_text(SLOW)
    timing = run_into(tmp_path / "run", scheme=str(tmp_path / "slow.py"), iterations=4, backend=backend)[
        "timing"
    ]
    page = write_report(tmp_path / "run").read_text()
    each = duration(timing["nodes"]["bs-2"]["compute_ms"] / 5000)
    name, row = next(iter(table(page, "By node").items()))
    assert f"Slowest node. bs-2: {each} per iteration" in text_of(tmp_path / "run")
    assert (name, row["Scheme's code"]) == ("bs-2", each)
    assert ("Wire" in row) == (backend == "processes")
    assert ("took turns" in page) == (backend == "memory")
    assert "By host" not in page


def test_many_nodes_and_hosts_give_a_few_rows_and_a_hosts_name_stays_text(runs, tmp_path):
    nodes = {f"bs-{n}": NodeTimes(f"host {n % 50}", 10.0, 20.0, round_trips=10) for n in range(1998)}
    nodes |= {f"ue-{n}": NodeTimes(MARKUP, None, 900.0 - n, 0.0, 800.0, round_trips=10) for n in range(2)}
    page = with_times(runs, tmp_path / "run", nodes)
    by_node, by_host = table(page, "By node"), table(page, "By host")
    assert (len(by_node), len(by_host)) == (8, 8)
    assert list(by_node["ue-0"].values()) == ["ue-0", MARKUP, "–", "90 ms", "80 ms"]
    assert list(by_node["Typical BS"].values()) == ["Typical BS", "", "1 ms", "2 ms", "0 ms"]
    assert list(by_host[MARKUP].values()) == [MARKUP, "2", "–", "90 ms", "80 ms"]
    assert table(page, "By phase")["dl"]["The air's own work"] == "250 ms"
    assert "Slowest host" in page
    assert "<img" not in page
    assert len(page) < 60_000


def test_hosts_that_ran_whole_batches_show_totals(runs, tmp_path):
    batches = ({"bs-0": NodeTimes(host, ms, blocking_ms=ms)} for host, ms in (("a", 300.0), ("b", 700.0)))
    by_host = table(with_times(runs, tmp_path / "run", *batches), "By host")
    assert [row["Scheme's code"] for row in by_host.values()] == ["700 ms", "300 ms"]


def test_a_run_of_an_earlier_release_says_what_it_lacks(runs, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/release-0.3.0/runs/faults", tmp_path / "old")
    text = text_of(folder)
    assert "no times of nodes or hosts" in text
    assert f"Network time {duration(api.load(folder).elapsed_s[:, -1].mean())}" in text
    assert "a delay took no network time" in text
    page = write_page([folder, runs / "prompt"], tmp_path / "page.html").read_text()
    assert "Delays took no time in the release that made" in page
    assert "Each iteration" in charts(page)
