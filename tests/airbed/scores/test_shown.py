"""NR throughput, the score that leads, and the pre-log factor."""

import numpy as np
import pytest

import airbed
from airlink.errors import BadInput
from channel_server.physics.nr import MCS
from tests.airbed.audit.rig import scheme_file
from tests.airbed.scores.rig import DOUBLE, score_file, scored
from tests.support import SMALL, command, job, rates_of, same

pytestmark = pytest.mark.usefixtures("honest_schemes")

UPLINK_ONLY = """
class BS(BaseStation):
    def start(self, heard):
        self.V = self.correlate(heard.Y["sounding"])

SCHEME = Scheme(name="listener", bs=BS, iteration=(DL,))
"""


def rows(tmp_path, *flags):
    """The closing table's labels and values, between the status and the bill."""
    done = command("run", *SMALL, "--backend=memory", "--out=run", *flags, cwd=tmp_path)
    cells = [line.partition("  ") for line in done.stdout.partition("Bill per")[0].splitlines()[2:]]
    return {label: value.strip() for label, _, value in cells}, done.stderr


def test_each_stream_takes_the_highest_mcs_that_its_sinr_reaches(tmp_path):
    sets = {"score.uplink": True, "score.prelog": 0.8, "score.bandwidth_mhz": 50.0, "channel.gain_db": -15.0}
    result = scored(tmp_path, "nr", sets, drops=5, iterations=8)

    def mbps(rate):
        reached = [order * code for order, code, db in MCS if 2**rate - 1 >= 10 ** (db / 10)]
        return (reached[-1] if reached else 0.0) * 50 * 14 / 15 * 0.8

    for link in ("", "uplink_"):
        given = result.scores[f"{link}throughput_mbps"]
        assert len(np.unique(given)) > 15
        np.testing.assert_allclose(given, np.vectorize(mbps)(result.scores[f"{link}rates"]))
    assert result.summary["sum_throughput_mbps"] == pytest.approx(
        result.scores["throughput_mbps"][:, -1].sum(axis=1).mean()
    )


def test_a_ue_adds_up_its_streams_and_none_carries_more_than_the_top_mcs(tmp_path):
    sets = {"network.ue_streams": [2, 1, 1], "channel.gain_db": 40.0}
    result = scored(tmp_path, "nr", sets, scheme="wmmse")
    np.testing.assert_allclose(result.scores["throughput_mbps"][0, -1], np.array([2, 1, 1]) * 138.25)


def test_on_subcarriers_it_stays_below_shannon_and_follows_it(tmp_path):
    sets = {"ofdm.subcarriers": 12, "ofdm.delay_spread_ns": 500.0, "score.uplink": True}
    result = scored(tmp_path, "nr", sets | {"channel.gain_db": -10.0}, drops=4)
    for link in ("", "uplink_"):
        bits, rates = result.scores[f"{link}throughput_mbps"] / (20 * 14 / 15), result.scores[f"{link}rates"]
        assert (bits <= rates).all()
        assert bits.sum() > 0.6 * np.minimum(rates, 7.4).sum()


def test_the_prelog_is_in_every_total_once_and_in_no_array_of_rates(tmp_path):
    score_file(tmp_path, DOUBLE)
    shown, progress = rows(tmp_path, "--set=score.prelog=0.5", "--uplink", "--score=own.py")
    result = airbed.load(tmp_path / "run")
    same(result.rates, rates_of({"score.uplink": True}))
    half = result.rates[0, -1].sum() / 2
    for value in (result.sum_rate, result.sum_rate_curve[-1], result.summary["sum_rate"]):
        assert value == pytest.approx(half)
    assert result.effective_sum_rate(1e9)[-1] == pytest.approx(half)
    assert result.summary["weakest_ue_rate"] == pytest.approx(result.rates[0, -1].min() / 2)
    assert result.uplink_sum_rate == pytest.approx(result.uplink_rates[0, -1].sum() / 2)
    assert result.summary["sum_of_twice"] == pytest.approx(2 * half)
    assert result.summary["sent"] == result.scores["sent"][0]
    assert shown["Sum rate at the end"].startswith(f"{half:.1f} bps/Hz")
    assert shown["Pre-log factor"].startswith("0.5")
    assert f"iteration   8  sum rate {half:6.1f}" in progress


def test_an_uplink_scheme_leads_with_the_uplink_and_shows_no_downlink(tmp_path):
    shown, progress = rows(tmp_path, f"--scheme={scheme_file(tmp_path, UPLINK_ONLY)}", "--uplink")
    assert list(shown)[:2] == ["Uplink sum rate", "Weakest UE, uplink"]
    assert "iteration   0  uplink sum rate" in progress


@pytest.mark.parametrize(
    ("lead", "label"), [("throughput_mbps", "NR throughput"), ("twice", "twice, sum over UEs")]
)
def test_the_lead_heads_the_table(tmp_path, lead, label):
    score_file(tmp_path, DOUBLE)
    shown, _ = rows(tmp_path, f"--set=score.lead={lead}", "--score=nr", "--score=own.py")
    assert list(shown)[:3] == [label, "Sum rate at the start", "Sum rate at the end"]


@pytest.mark.parametrize(
    ("lead", "remedy"),
    [
        ("uplink_rates", "add --uplink"),
        ("throughput_mbps", "add --score nr"),
        ("hardening_rates", "UEs with one antenna"),
        ("uplink_rate", r"Did you mean uplink_rates\?"),
    ],
)
def test_a_lead_that_the_run_lacks_is_refused(lead, remedy):
    with pytest.raises(BadInput, match=remedy):
        job({"score.lead": lead})


def test_a_lead_that_no_file_gives_draws_a_warning(tmp_path):
    result = scored(tmp_path, score_file(tmp_path, DOUBLE), {"score.lead": "thrice"})
    assert result.summary["warnings"] == [
        "score.lead = 'thrice' has no effect: the run's own scores are called twice, sent."
    ]
