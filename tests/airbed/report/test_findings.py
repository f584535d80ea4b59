"""What the report claims about a run: its verdicts, its scheme, its intervals and its network."""

import html
import json
import re
import shutil

import numpy as np
import pytest
from scipy import stats

import airbed as api
from airbed.audit import audit_run
from airbed.display import palette
from airbed.report import write_page, write_report
from nodes.loading.catalogue import BUILT_IN
from tests.airbed.report.test_page import charts, value_at
from tests.support import ROOT, gaussian, run_into, summary

STORED = ROOT / "tests/stored/format-1"
NETWORK = {"network.layout": "random", "network.area_m": 900, "network.wrap_around": True}


def text_of(folder):
    page = write_report(folder).read_text().partition("<body>")[2].partition("<details>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    run_into(folder, iterations=2)
    return folder


def audited(plain, folder, outcomes, check):
    outcomes = dict(zip(("passed", "blind", "fair"), outcomes, strict=True))
    audit = {name: outcome == "yes" for name, outcome in outcomes.items()} | {
        "format": 1,
        "outcomes": outcomes,
        "reasons": {
            name: [] if is_ == "yes" else [f"Why <{name}> is false."] for name, is_ in outcomes.items()
        },
        "bill": {"phases": 151, "symbols": 4832, "feedback_bits": 0, "backhaul_bytes": 2500},
        "checks": [{"name": "replay", "verdict": check, "detail": "Install it.", "violations": []}],
        "notes": [],
    }
    shutil.copytree(plain, folder)
    (folder / "audit.json").write_text(json.dumps(audit))
    return text_of(folder)


def test_each_false_verdict_has_its_reason_and_makes_no_claim(plain, tmp_path):
    text = audited(plain, tmp_path / "run", ("yes", "not shown", "no"), "pass")
    assert "Audit: passed blind: not shown not fair" in text
    assert "blind: not shown Why <blind> is false. not fair Why <fair> is false." in text
    assert not re.search("numbered or rotated|kept the rules|violat", text)


def test_could_not_check_is_neither_a_pass_nor_a_violation(plain, tmp_path):
    text = audited(plain, tmp_path / "run", ["could not check"] * 3, "could not check")
    assert "Audit: could not check" in text and "Why <passed> is false." in text and "Install it." in text
    assert not re.search("audit passed|found a violation|violated|not fair", text)


def test_the_page_has_the_reasons_and_the_bill_of_a_real_audit(tmp_path):
    run_into(tmp_path, bs=2, ues=2, iterations=2, record=True)
    audit_run(tmp_path)
    text = text_of(tmp_path)
    audit = api.load(tmp_path).audit
    assert "Audit: passed blind not fair" in text
    assert audit["reasons"]["fair"] and all(reason in text for reason in audit["reasons"]["fair"])
    assert f"The bill, per drop: 8 phases, {audit['bill']['symbols']} symbols" in text
    assert text.index("No BS was handed another's channel state") < text.index("Sum rate")


def test_an_audit_of_the_first_release_claims_only_what_it_checked(tmp_path):
    text = text_of(shutil.copytree(STORED / "own-scheme", tmp_path / "run"))
    assert "Audit: passed blind: not checked fair: not checked" in text
    assert "The scores were not recomputed." in text and "No BS was handed" not in text


@pytest.mark.parametrize("release", ["today", "first"])
def test_an_edited_copy_is_not_shown_as_the_papers_scheme(plain, tmp_path, release):
    folder = tmp_path / "run"
    if release == "today":
        (tmp_path / "ota.py").write_text(BUILT_IN["ota"].read_text() + "\nSTEP = 0.5\n")
        run_into(folder, scheme=str(tmp_path / "ota.py"), iterations=2)
    else:
        shutil.copytree(STORED / "own-scheme", folder)
        claims = {key: summary(plain)[key] for key in ("scheme", "scheme_summary")}
        (folder / "summary.json").write_text(json.dumps(summary(folder) | claims))
    assert not re.search("Distributed-OTA|Algorithm 4", text_of(folder))
    page = write_page([folder, plain], tmp_path / "both.html").read_text()
    copy, own = (p for p in charts(page)["Convergence"].iter("path") if p.get("stroke-width"))
    assert own.get("stroke") == palette.style("ota").colour != copy.get("stroke")
    assert own.findtext("title").endswith("Distributed-OTA")


def test_intervals_count_setups_and_the_map_shows_the_area(tmp_path):
    run_into(
        tmp_path, NETWORK | {"channel.realisations": 10, "network.ue_antennas": 1}, drops=40, iterations=2
    )
    run = api.load(tmp_path)
    text = text_of(tmp_path)
    by_setup = {
        "Sum rate": run.rates[:, -1].sum(axis=1).reshape(4, 10).mean(axis=1),
        "Hardening bound": run.hardening_rates.sum(axis=1),
    }
    for name, samples in by_setup.items():
        half = stats.t.ppf(0.975, 3) * stats.sem(samples)
        assert f"{name} {samples.mean():.1f} bps/Hz ± {half:.1f} (95%, 4 set-ups)" in text
    assert "wraps around" in text and "fall anew in each set-up" in text

    chart = charts((tmp_path / "report.html").read_text())["Network"]
    (edge,) = (p for p in chart.iter("path") if p.get("stroke-dasharray"))
    _, _, bottom, _, top, _ = re.split("[M HV]", edge.get("d"))
    np.testing.assert_allclose(value_at(chart, [float(bottom), float(top)]), [0, 900], atol=1)


def test_the_page_says_what_sets_a_run_apart(tmp_path):
    sets = {"network.ue_streams": [2, 1, 2], "radio.evm_db": -30, "data.symbols": 50}
    faults = ["drop:ue-*@1-,p=0.3,independent=false"]
    loud = BUILT_IN["local-mmse"].read_text().replace("ue=LimitedUE,", "").replace("LimitedUE, ", "")
    (scheme := tmp_path.parent / "loud.py").write_text(loud)
    run_into(
        tmp_path, sets | {"training.power_scaling": 1.0}, faults, scheme=str(scheme), drops=2, iterations=2
    )
    text = text_of(tmp_path)
    for words in ("have 5 streams", "evm_db = -30", "all its streams", "that one pattern"):
        assert words in text
    assert re.search(r"Over the UE limit [1-9][\d.]+% scaled down to it by up to \d", text)
    assert "Traces" not in text


def test_traces_are_listed(plain, tmp_path):
    folder = shutil.copytree(plain, tmp_path / "run")
    np.savez(folder / "traces.npz", **{name: np.zeros(1) for name in ("bs-10/<a>", "bs-2/<a>", "ue-0/b")})
    assert re.search("Traces Name Nodes <a> bs-2.*bs-10 b ue-0", text_of(folder))


def test_the_map_shows_the_nodes_that_were_picked(tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * gaussian(np.random.default_rng(0), 2, 4, 6, 2, 2))
    sets = {"channel.file": str(tmp_path / "h.npy"), "channel.axes": "drop,bs,ue,bs_ant,ue_ant"}
    sets |= {"channel.link": "uplink", "channel.pick_ues": [5, 1, 3]}
    sets |= {"network.ue_positions": [[0.0, 100.0 * k] for k in range(6)]}
    run_into(tmp_path / "run", sets, iterations=2, ues=None)
    assert "picked from the channel file" in text_of(tmp_path / "run")
    chart = charts((tmp_path / "run/report.html").read_text())["Network"]
    heights = [float(re.split("[ a]", p.get("d"))[1]) for p in chart.iter("path") if p.findtext("title")]
    np.testing.assert_allclose(value_at(chart, heights), [500, 100, 300], atol=1)
