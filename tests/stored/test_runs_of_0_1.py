"""What the first release stored must open in every later one. Never regenerate these folders."""

import shutil
from pathlib import Path

import pytest

import airbed as api
from tests.support import command
from tests.support import rates, same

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
    command("report", "finished", cwd=stored)
    assert "restart:bs-1@1" in (stored / "finished" / "report.html").read_text()


def test_its_recording_passes_the_audit(stored):
    shown = command("audit", "finished", cwd=stored).stdout
    assert [line.split()[1] for line in shown.splitlines()[:5]] == ["pass"] * 5


def test_its_scenario_still_runs(stored):
    command("run", "finished/scenario.toml", "--backend=memory", "--workers=1", "--out=again", cwd=stored)
    assert rates(stored / "again").shape == rates(stored / "finished").shape


def test_an_interrupted_run_opens_with_its_finished_drop(stored):
    same(api.load(stored / "interrupted").rates, rates(stored / "finished")[:1])
