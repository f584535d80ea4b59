"""The verdicts, on made-up rates that agree with the paper and on rates that do not."""

import csv

import numpy as np
import pytest

from airbed.config.scenario import Scenario
from airbed.results.metrics import Drops
from airbed.studies.paper import claims
from airbed.studies.paper.claims import CLAIMS
from airbed.studies.paper.figures import (
    BACKHAUL,
    CENTRALIZED,
    FIGURES,
    ITERATIVE,
    LOCAL,
    OTA,
    RESIDUAL,
    Case,
    MeasuredCases,
)
from airbed.studies.paper.reproduce import choose_figures
from airlink.errors import BadInput
from tests.support import airbed


def as_in_the_paper(case):
    """The sum rate at iterations 0 to 50."""
    top = 100 + 90 * case.ues / 16 - (case.noise_dbm + 95) + (case.random_pilot_length or 0)
    if case.scheme in (OTA, BACKHAUL):
        return np.interp(range(51), [0, 5, 19], [70, 190 if case.ues == 32 else 155, top])
    centralized = 80 if case.random_pilot_length else top + (10 if case.noise_dbm < -110 else -25)
    return np.full(
        51, {LOCAL: 100.0, CENTRALIZED: centralized, ITERATIVE: top + 5, RESIDUAL: 300}[case.scheme]
    )


def made_up(changed=None, factor=1.0, ue_rate=None):
    results = {}
    for case in {case for figure in FIGURES.values() for case in figure.cases}:
        curve = as_in_the_paper(case) * (factor if case == changed else 1)
        rates = curve[: case.settings["training.iterations"] + 1] + np.array([[-1.0], [0], [1]])
        ue_rates = np.where(np.arange(100) < (98 if case.scheme == OTA else 60), 12.0, 8.0) * np.ones((3, 1))
        if ue_rate and case == changed:
            ue_rates[:] = ue_rate
        results[case] = Drops({"sum_rates": rates, "ue_rates": ue_rates}, Scenario())
    return MeasuredCases(results)


def failures(data):
    return [f.claim for check in CLAIMS.values() for f in check(data) if f.verdict.word != claims.REPRODUCED]


def test_rates_like_the_papers_reproduce_every_claim():
    assert failures(made_up()) == []


AGAINST = {
    "about 55%": (Case(LOCAL), 1.08),
    "90% over Local MMSE after convergence": (Case(LOCAL), 0.9),
    "within 14": (Case(CENTRALIZED), 1.12),
    "nearly the same": (Case(BACKHAUL), 0.93),
    "Centralized-iterative is the best": (Case(BACKHAUL), 1.04),
    "probability 0.98": (Case(OTA), 1.0, 9.0),
    "probability 0.6": (Case(CENTRALIZED), 1.0, 11.0),
    "At T = 1": (Case(OTA), np.linspace(1, 2, 51)),
    "At T = 3": (Case(CENTRALIZED), 1.14),
    "grows with K": (Case(LOCAL, ues=24), 1.6),
    "at every K": (Case(CENTRALIZED, ues=8), 1.3),
    "very small": (Case(BACKHAUL, ues=24), 1.1),
    "After 5 iterations, OTA gains about 90%": (Case(LOCAL, ues=32), 1.2),
    "constant in M": (Case(OTA, antennas=2), 1.1),
    "constant in the noise": (Case(LOCAL, noise_dbm=-80), 0.8),
    "down to -110": (Case(CENTRALIZED, noise_dbm=-110), 1.2),
    "below -110": (Case(CENTRALIZED, noise_dbm=-120), 0.9),
    "falls below": (Case(CENTRALIZED, random_pilot_length=64), 1.3),
    "rises with": (Case(OTA, random_pilot_length=48), 0.9),
}


@pytest.mark.parametrize("words", AGAINST)
def test_each_claim_fails_on_rates_that_contradict_it(words):
    data = made_up(*AGAINST[words])
    findings = [finding for check in CLAIMS.values() for finding in check(data)]
    assert len(findings) == len(AGAINST)
    assert [f.verdict.word for f in findings if words in f.claim] == [claims.NOT_REPRODUCED]


def test_an_ordering_inside_the_noise_is_undecided():
    clear = np.array([5.0, 6, 7])
    noisy = np.array([-1.0, 1, 3])
    assert claims.positive([clear, noisy]).word == claims.UNDECIDED
    assert claims.positive([clear[:1]]).word == claims.UNDECIDED
    assert claims.positive([noisy, -clear]).word == claims.NOT_REPRODUCED


@pytest.mark.parametrize("number", FIGURES)
def test_a_figure_and_its_claims_need_only_its_own_cases(number):
    figure = FIGURES[number]
    everything = made_up().results
    data = MeasuredCases({case: everything[case] for case in figure.cases})
    assert list(CLAIMS[number](data))
    assert all({OTA, RESIDUAL} <= {series.scheme for series in panel.series} for panel in figure.panels(data))


def test_the_overhead_is_the_papers():
    one_frame, *_, endless = FIGURES[4].panels(made_up())
    assert one_frame.series[0].y[24].mean == pytest.approx(190 * 0.9)
    assert endless.series[0].y[24].mean == pytest.approx(190)


def test_figures_are_chosen_by_number_or_name():
    assert choose_figures(["fig8", "2", "Fig2"]) == [2, 8]
    assert choose_figures([]) == [2, 3, 4, 5, 6, 7, 8]
    with pytest.raises(BadInput, match="no figure 'fig1'"):
        choose_figures(["fig1"])


@pytest.mark.system
def test_the_command_writes_figures_and_claims_and_shares_points(tmp_path):
    done = airbed("reproduce", "2", "--drops", 2, cwd=tmp_path)
    with (tmp_path / "figures/claims.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    markdown = (tmp_path / "figures/claims.md").read_text()
    assert len(rows) == 5
    assert all(row["measured"] in done.stdout and row["measured"] in markdown for row in rows)
    assert "with these claims in view" in markdown
    assert "no independent confirmation" in markdown
    assert "0 to run" in airbed("reproduce", "fig3", "4", "--drops", 2, cwd=tmp_path).stderr
    assert len(list(tmp_path.glob("figures/fig[234].*"))) == 9
