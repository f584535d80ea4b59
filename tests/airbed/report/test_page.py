"""What the report says, read from its text."""

import html
import json
import os
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

from airbed import report
from airbed.config.request import Request
from airbed.report import write_page, write_report
from airbed.running import lifecycle
from tests.support import SCHEMES, command, job, rates, repeat_command, run_into, same, summary

FAULTS = ["kill:bs-1@4", "delay:ue-2@2-3,ms=250"]
MARKUP = "<img src=x onerror=alert(1)> & {{ 7*7 }}"


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faulty")
    run_into(folder, {"data.symbols": 50}, FAULTS, drops=3)
    return folder


def charts(page):
    found = [ElementTree.fromstring(svg) for svg in re.findall(r'<svg class="chart".*?</svg>', page, re.S)]
    assert not re.search(r'="[^"]*\b(nan|inf)', page)
    return {chart.get("aria-label"): chart for chart in reversed(found)}


def words(chart):
    return [text.text for text in chart.iter("text")]


def value_at(chart, y):
    """Read a height off the chart by its tick labels, as a reader does."""
    ticks = [t for t in chart.iter("text") if t.get("text-anchor") == "end"]
    fit = np.polyfit(
        [float(t.get("y")) - 4 for t in ticks], [float(t.text.replace("−", "-")) for t in ticks], 1
    )
    return np.polyval(fit, y)


def test_the_page_has_every_part_and_needs_nothing_else(faulty):
    page = write_report(faulty).read_text()
    drawn = charts(page)
    assert drawn.keys() == {
        *("Network", "Convergence", "UE rates", "Traffic", "BS transmit power", "UE transmit power"),
        *("Sum rate against network time", "Each iteration", "Who was late or missing"),
    }
    assert set(FAULTS) < set(words(drawn["Convergence"]))
    assert {"bs-1", "ue-2"} == {
        word for word in words(drawn["Who was late or missing"]) if word and "-" in word
    }
    assert f"{summary(faulty)['sum_rate']:.1f} bps/Hz" in page
    assert "Measured SINR" in page and "has not been audited" in page
    assert not re.search(r"<script|<link|src=|href=|url\(|@import", page)


def test_the_charts_show_the_numbers_of_the_run(faulty):
    drawn = charts(write_report(faulty).read_text())
    line = next(p for p in drawn["Convergence"].iter("path") if p.findtext("title") == "Distributed-OTA")
    heights = [float(point.split()[1]) for point in line.get("d")[1:].split("L")]
    expected = rates(faulty).sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(value_at(drawn["Convergence"], heights), expected, atol=0.05)
    for name, dbm in (("BS transmit power", 30), ("UE transmit power", 20)):
        (limit,) = (p for p in drawn[name].iter("path") if p.get("stroke-dasharray"))
        assert value_at(drawn[name], float(re.split("[ H]", limit.get("d"))[1])) == pytest.approx(
            dbm, abs=0.05
        )


def test_a_users_words_stay_text_and_the_command_repeats_the_run(tmp_path):
    folder = tmp_path / f"it's $(é) {MARKUP}"
    run_into(folder, faults=FAULTS)
    found = {"text": MARKUP, "node": "ue-1", "iteration": 0, "phase": "ul1"}
    check = {"name": MARKUP, "verdict": "violated", "detail": MARKUP, "violations": [found]}
    audit = {"format": 1, "passed": False, "checks": [check], "notes": [MARKUP]}
    (folder / "audit.json").write_text(json.dumps(audit))
    (folder / "summary.json").write_text(
        json.dumps(summary(folder) | {"scheme": MARKUP, "warnings": [MARKUP]})
    )
    page = write_report(folder).read_text()
    assert "<img" not in page
    assert "The audit found a violation." in page
    assert f"ue-1, iteration 0, phase ul1, {MARKUP}" in html.unescape(page)

    command(*repeat_command(folder), cwd=tmp_path)
    same(rates(tmp_path / "runs/latest"), rates(folder))
    assert "Convergence" in charts((tmp_path / "runs/latest/report.html").read_text())


def test_a_folders_name_need_not_be_utf8(faulty, tmp_path):
    folder = shutil.copytree(faulty, tmp_path / os.fsdecode(b"caf\xe9"))
    assert "<h1>caf" in write_report(folder).read_text(encoding="utf-8")


def test_a_comparison_tells_every_run_apart(tmp_path):
    for scheme in SCHEMES:
        run_into(tmp_path / scheme / "run", scheme=scheme)
    run_into(tmp_path / "longer", iterations=12)
    done = command("report", *(f"{scheme}/run" for scheme in SCHEMES), "longer", cwd=tmp_path)
    page = (tmp_path / done.stdout.strip()).read_text()
    lines = [p for p in charts(page)["Convergence"].iter("path") if p.get("stroke-width")]
    assert len({line.get("stroke") for line in lines}) == len(lines) == 7
    assert "ota-residual/run: OTA-residual (Airbed's extension)" in [line.findtext("title") for line in lines]
    assert "<th>training.iterations</th>" in page and "<th>network.bs</th>" not in page
    assert "On the backhaul</li>" in page


@pytest.mark.parametrize(
    ("flags", "faults"),
    [
        ({"bs": 1, "ues": 1, "iterations": 1}, []),
        ({}, ["kill:bs-*@0", "kill:ue-*@0"]),
        ({"bs": 40, "iterations": 12}, ["drop:bs-*@*,p=0.2", *(f"pause:bs-{n}@{n}" for n in range(9))]),
        ({"bs": 1, "ues": 2, "iterations": 700}, ["drop:ue-*@*,p=0.2"]),
    ],
)
def test_extreme_runs_give_a_page_of_bounded_size(tmp_path, flags, faults):
    run_into(tmp_path, faults=faults, **flags)
    page = write_report(tmp_path).read_text()
    assert all(float(chart.get("viewBox").split()[3]) < 450 for chart in charts(page).values())
    assert len(page) < 200_000


def test_a_lost_log_costs_only_the_charts_of_phases(faulty, tmp_path):
    folder = shutil.copytree(faulty, tmp_path / "copy")
    (folder / "events.jsonl").write_text('{"event": "sta')
    page = write_page([folder], tmp_path / "page.html").read_text()
    assert "Convergence" in charts(page)
    assert "Each iteration" not in charts(page)
    assert "events.jsonl holds no phase" in page
    assert "By phase" in page


def test_a_report_that_cannot_be_written_does_not_fail_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(report, "open_runs", lambda folders: 1 / 0)
    assert lifecycle.run(job().scenario, Request(out=tmp_path, quiet=True)).passed
    assert "report.html was not written" in capsys.readouterr().err


def test_the_command_refuses_what_is_no_run_and_overwrites_only_pages(faulty, tmp_path):
    assert "no run folder" in command("report", "absent", cwd=tmp_path, status=2).stderr
    assert (
        ".html" in command("report", faulty, "--out", faulty / "results.npz", cwd=tmp_path, status=2).stderr
    )
