"""The uplink and planning in the terminal, the report, sweeps, the API and a resumed run."""

import csv

import numpy as np
import pytest

import airbed
from airbed.audit import audit_run
from airbed.results.folder import RunFolder
from airlink.errors import RunFailed
from tests.airbed.running.rig import command
from tests.support import run_into, same

TEAM = {"score.uplink": True, "channel.realisations": 10}
SIZE = {"scheme": "team-mmse", "drops": 20, "iterations": 1}
FLAGS = (
    "--bs=4",
    "--ues=3",
    "--seed=7",
    "--drops=20",
    "--iterations=1",
    "--set=channel.realisations=10",
    "--uplink",
)


def test_the_terminal_the_report_and_exports_show_the_uplink(tmp_path):
    options = ("--scheme=team-mmse", "--set=data.symbols=50", "--backend=memory", "--out=run")
    shown = command("run", *FLAGS, *options, cwd=tmp_path)
    result = airbed.load(tmp_path / "run")
    page = (tmp_path / "run/report.html").read_text("utf-8")
    for words in (
        "Uplink sum rate",
        "Uplink hardening bound",
        "Uplink data",
        "of planning per set-up",
        f"{result.uplink_sum_rate:.1f} bps/Hz",
    ):
        assert words in shown and words in page
    run_into(tmp_path / "downlink")
    command("report", "run", "downlink", "--out=both.html", cwd=tmp_path)
    assert "<th>Uplink sum rate</th>" in (tmp_path / "both.html").read_text("utf-8")
    same(result.plot().lines[1].get_ydata()[-1], result.uplink_sum_rate)
    table = np.genfromtxt(result.to_csv(tmp_path / "rates.csv"), delimiter=",", names=True)
    same(table["uplink_rates"], result.uplink_rates.ravel())


@pytest.mark.system
def test_a_sweep_has_the_numbers_and_the_bill_of_a_run(tmp_path):
    command("sweep", *FLAGS, "--scheme=team-mmse,mr", "--batch=3", "--out=sweep", cwd=tmp_path)
    with (tmp_path / "sweep/sweep.csv").open(encoding="utf-8") as file:
        team, mr = csv.DictReader(file)
    due = run_into(tmp_path / "run", TEAM, **SIZE)
    for name in ("uplink_sum_rate", "uplink_hardening_sum_rate", "uplink_weakest_ue_rate"):
        same(float(team[name]), due[name])
    assert [float(row["planning_bytes_per_setup"]) for row in (team, mr)] == [
        due["bill"]["planning_bytes"],
        0,
    ]


@pytest.mark.system
def test_a_run_that_is_resumed_within_a_setup_plans_it_again_and_passes(tmp_path, monkeypatch):
    add = RunFolder.add

    def full_disk(self, part):
        if part.first == 6:
            raise RunFailed("The disk is full.")
        add(self, part)

    with monkeypatch.context() as patch, pytest.raises(RunFailed):
        patch.setattr(RunFolder, "add", full_disk)
        run_into(tmp_path / "run", TEAM, batch=2, record=True, **SIZE)
    command("run", "--resume=run", "--batch=1", cwd=tmp_path)
    due = run_into(tmp_path / "whole", TEAM, **SIZE)
    resumed = airbed.load(tmp_path / "run")
    same(resumed.uplink_hardening_rates, airbed.load(tmp_path / "whole").uplink_hardening_rates)
    assert resumed.bill == due["bill"] and audit_run(tmp_path / "run").passed
