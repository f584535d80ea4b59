"""What the first release stored must open in every later one. Never regenerate these folders."""

import shutil
from pathlib import Path

import pytest

import airbed as api
from tests.support import airbed, rates, same

HERE = Path(__file__).parent / "format-1"


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(HERE, tmp_path / "stored"))


def test_a_run_folder_loads_whole(stored):
    result = api.load(stored / "finished")
    assert (result.status, result.rates.shape, result.state.H.shape) == (
        "degraded",
        (2, 4, 2),
        (2, 2, 2, 2, 2),
    )
    assert result.rates[:, -1].sum(axis=1).mean() == pytest.approx(result.summary["sum_rate"])
    airbed("report", "finished", cwd=stored)
    assert "restart:bs-1@1" in (stored / "finished" / "report.html").read_text()


def test_its_recording_passes_the_audit(stored):
    shown = airbed("audit", "finished", cwd=stored).stdout
    assert [line.split()[1] for line in shown.splitlines()[:5]] == ["pass"] * 5


def test_its_scenario_repeats_it(stored):
    airbed("run", "finished/scenario.toml", "--out", "again", cwd=stored)
    same(rates(stored / "again"), rates(stored / "finished"))


def test_an_interrupted_run_resumes(stored):
    airbed("run", "--resume", "interrupted", "--audit", cwd=stored)
    same(rates(stored / "interrupted"), rates(stored / "finished"))


@pytest.mark.system
def test_a_run_of_a_scheme_that_has_gained_an_option_resumes_and_passes(stored):
    airbed("run", "--resume", "interrupted-residual", "--audit", cwd=stored)
    path = stored / "interrupted-residual/summary.json"
    path.write_text(path.read_text().replace('"fairness": 0.0', '"fairness": 0.5'))
    assert "options.fairness" in airbed("audit", "interrupted-residual", cwd=stored, status=1).stdout
