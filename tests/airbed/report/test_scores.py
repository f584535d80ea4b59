"""Scores in the report: the lead, the pre-log factor, users' arrays, failures and comparisons."""

import html
import re
import shutil

import numpy as np
import pytest

from airbed.report import write_page, write_report
from airbed.report.rates import timeline
from airbed.report.run import open_runs
from airbed.running import lifecycle
from tests.airbed.report.test_findings import text_of
from tests.airbed.report.test_page import MARKUP, charts, value_at, words
from tests.scores_rig import DOUBLE, ODD, UNIT, scored_run
from tests.support import run_into

DELAY = ["delay:bs-1@2-3,ms=20"]
OTA = "Distributed-OTA"
FAILING = f"def score(batch):\n    raise ValueError({MARKUP!r})\n"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    scored_run(root / "half", DOUBLE, {"score.prelog": 0.5}, DELAY)
    scored_run(root / "mbps", DOUBLE, {"score.prelog": 0.5, "score.lead": "uplink_throughput_mbps"}, DELAY)
    scored_run(root / "uplink", ODD, {"score.lead": "huge", "data.symbols": 50}, uplink_only=True)
    run_into(root / "plain")
    return root


def stored(folder, name):
    with np.load(folder / "results.npz") as results:
        return results[name]


def corners(path):
    return np.array([point.split() for point in path.get("d")[1:].split("L")], float)


def line(chart, label):
    return corners(next(path for path in chart.iter("path") if path.findtext("title") == label))


def band(chart):
    return corners(next(path for path in chart.iter("path") if path.get("opacity") == "0.18"))


def assert_heights(chart, points, expected):
    np.testing.assert_allclose(value_at(chart, points[:, 1]), expected, atol=0.003 * np.max(expected))


def assert_distribution(chart, label, values):
    """Read by the ticks of the x axis, which stand in the last row but one."""
    texts = [text for text in chart.iter("text") if text.get("text-anchor") == "middle"][:-2]
    ticks = [float(text.text.replace("−", "-")) for text in texts]
    fit = np.polyfit([float(text.get("x")) for text in texts], ticks, 1)
    read = np.polyval(fit, line(chart, label)[::2, 0])
    np.testing.assert_allclose(read, np.sort(values, axis=None), atol=0.003 * np.ptp(ticks))


def headlines(page):
    return re.findall("<dt>(.*?)</dt>", page.partition("</dl>")[0])


def compared(runs, *names):
    """The comparison, without each run's own report."""
    return write_page([runs / name for name in names], runs / "page.html").read_text().split("</section>")[0]


def test_every_rate_has_the_prelog_factor_once(runs):
    folder = runs / "half"
    page = write_report(folder).read_text()
    drawn = charts(page)
    rates = stored(folder, "rates") / 2
    for name in ("Convergence", "Sum rate against network time"):
        assert_heights(drawn[name], line(drawn[name], OTA), rates.sum(axis=2).mean(axis=0))
    assert_distribution(drawn["UE rates"], "At the start", rates[:, 0])
    assert_distribution(drawn["UE rates"], "At the end", rates[:, -1])
    assert_distribution(drawn["UE rates"], "Uplink", stored(folder, "uplink_rates")[:, -1] / 2)
    estimated = stored(folder, "uplink_estimated_rates") / 2
    assert_distribution(drawn["UE rates"], "Uplink given the estimates", estimated)
    assert_distribution(drawn["UE throughputs"], "At the end", stored(folder, "throughput_mbps")[:, -1])
    assert_distribution(drawn["double"], OTA, 2 * rates[:, -1])
    assert f"ue-1: {rates[0, -1, 1]:.2f} bps/Hz" in page
    assert f"Sum rate {rates[:, -1].sum(axis=1).mean():.1f} bps/Hz" in text_of(folder)
    assert "includes a pre-log factor of 0.5." in page
    assert "pre-log" not in text_of(runs / "plain")


@pytest.mark.parametrize(
    ("name", "array", "factor"), [("half", "rates", 0.5), ("mbps", "uplink_throughput_mbps", 1)]
)
def test_the_weakest_ue_of_a_timeline_is_that_of_the_leading_curve(runs, name, array, factor):
    _, below = timeline(*open_runs([runs / name]))
    points = corners(next(mark.attributes for mark in below.marks if mark.tip))
    weakest = factor * stored(runs / name, array).min(axis=2).mean(axis=0)
    np.testing.assert_allclose(points[:, 1], [below.y(rate) for rate in weakest], atol=0.06)


def test_the_curves_with_their_bands_and_marks_follow_the_lead(runs):
    page = write_report(runs / "mbps").read_text()
    drawn = charts(page)
    by_ue = stored(runs / "mbps", "uplink_throughput_mbps")
    totals = by_ue.sum(axis=2)
    mean = totals.mean(axis=0)
    by_iteration, by_time = drawn["Convergence"], drawn["Sum throughput against network time"]
    assert headlines(page)[:3] == ["Uplink NR throughput", "Sum rate", "At the start"]
    for chart in (by_iteration, by_time):
        assert "Sum throughput (Mbit/s)" in words(chart)
        assert_heights(chart, line(chart, f"{OTA}, uplink"), mean)
    low, high = np.percentile(totals, [10, 90], axis=0)
    assert_heights(by_iteration, band(by_iteration), [*low, *high[::-1]])
    half = 4.303 * totals.std(axis=0, ddof=1) / np.sqrt(3)  # Student's t for three drops
    assert_heights(by_time, band(by_time), [*(mean - half).clip(0), *(mean + half)[::-1]])
    ring = next(path for path in by_time.iter("path") if "90% after" in path.findtext("title", ""))
    height = float(re.split("[ a]", ring.get("d"))[1])
    assert value_at(by_time, height) == pytest.approx(mean[mean >= 0.9 * mean[-1]][0], rel=0.01)
    assert f"ue-1: {by_ue[0, -1, 1]:.2f} Mbit/s" in page


def test_a_scheme_for_the_uplink_shows_no_downlink(runs):
    page = write_report(runs / "uplink").read_text()
    assert not {"Sum rate", "At the start", "Weakest UE", "NR throughput"} & set(headlines(page))
    assert "Weakest UE, uplink" in headlines(page)
    assert "Downlink" not in page
    assert "<h3>Data phase" not in page
    assert "<h3>Uplink data phase" in page
    assert f"ue-1: {stored(runs / 'uplink', 'uplink_rates')[0, -1, 1]:.2f} bps/Hz" in page


def test_a_users_arrays_of_any_size_get_a_bounded_number_of_charts(runs):
    folder = runs / "uplink"
    page = write_report(folder).read_text()
    drawn = charts(page)
    huge, tiny = stored(folder, "huge"), stored(folder, "tiny")
    half = 4.302653 * huge.sum(axis=1).std(ddof=1) / np.sqrt(3)
    assert headlines(page)[0] == "huge, sum over UEs"
    assert f"{huge.sum(axis=1).mean():.4g} {UNIT} ± {half:.4g} (95%, 3 drops)" in text_of(folder)
    assert f"tiny {tiny.mean():.4g} s" in text_of(folder)
    assert "<img" not in page
    assert f"huge (1e9 {UNIT})" in words(drawn["huge"])
    assert_distribution(drawn["huge"], "listener", huge / 1e9)
    assert "tiny (1e-12 s)" in words(drawn["tiny"])
    assert_distribution(drawn["tiny"], "listener", tiny / 1e-12)
    for name in ("negative", "zero", "nearly_constant", "constant_" + "x" * 39):
        assert_distribution(drawn[name], "listener", stored(folder, name))
    assert "There is no chart of least." in page


def test_a_comparison_takes_runs_with_different_scores_leads_and_factors(runs):
    page = compared(runs, "mbps", "uplink", "plain")
    drawn = charts(page)
    head = re.findall("<th>(.*?)</th>", page)
    assert head[3:7] == ["Pre-log factor", "Uplink NR throughput", "huge, sum over UEs", "Sum rate"]
    assert "The pre-log factors differ." in page
    assert "<img" not in page
    in_bits, in_mbps = drawn["Convergence in bps/Hz"], drawn["Convergence in Mbit/s"]
    for chart, label, totals in (
        (in_bits, f"plain: {OTA}", stored(runs / "plain", "rates")),
        (in_bits, "mbps: downlink", stored(runs / "mbps", "rates") / 2),
        (in_bits, "uplink: listener, uplink", stored(runs / "uplink", "uplink_rates")),
        (in_mbps, "uplink: listener, uplink", stored(runs / "uplink", "uplink_throughput_mbps")),
    ):
        whole = next(tip.text for tip in chart.iter("title") if tip.text.startswith(label))
        assert_heights(chart, line(chart, whole), totals.sum(axis=2).mean(axis=0))
    assert "uplink: downlink" not in page


def test_files_of_scores_differ_by_their_texts_and_not_by_their_paths(runs):
    same_text = compared(runs, "half", "mbps")
    assert "<th>score.lead</th>" in same_text
    assert "<th>score.extra</th>" not in same_text
    assert "<th>Pre-log factor</th>" not in same_text
    assert "includes a pre-log factor of 0.5." in same_text
    assert len(set(re.findall(r"mine\.py \(\w{12}\)", compared(runs, "half", "uplink")))) == 2


def test_a_failed_score_is_named_also_in_a_comparison_and_in_a_killed_run(runs, tmp_path, monkeypatch):
    (tmp_path / "bad.py").write_text(FAILING)
    (tmp_path / "good.py").write_text(DOUBLE)
    sets = {"score.extra": [str(tmp_path / "bad.py"), str(tmp_path / "good.py")], "score.lead": "bad"}
    close = lifecycle.RunFolder.finish

    def copy_and_close(folder, *more):
        shutil.copytree(folder.path, runs / "killed")
        return close(folder, *more)

    monkeypatch.setattr(lifecycle.RunFolder, "finish", copy_and_close)
    run_into(runs / "failed", sets)
    assert "it was killed" in text_of(runs / "killed")
    for name in ("failed", "killed"):
        page = write_report(runs / name).read_text()
        assert re.search(f"A score failed, and is left out.*{re.escape(MARKUP)}", html.unescape(page))
        assert "<img" not in page
        assert headlines(page)[0] == "Sum rate"
        assert "double" in charts(page)
        assert f"A score of {name} failed" in compared(runs, name, "plain")
