"""A run that stops while its folder is made, or loses origin.json, never goes on with other numbers."""

import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import airbed
from airbed.config.request import Request
from airbed.results.folder import RunFolder
from airbed.running import lifecycle
from airbed.running.lifecycle import scenario_for
from airlink.errors import BadInput
from tests.support import ROOT, into, job, run_into

STORED = ROOT / "tests/stored"
RUN = {"sets": {"data.symbols": 100}, "faults": ["drop:bs-0@2,phase=dl"], "bs": 2, "ues": 2, "iterations": 2}
SCHEME = """
from nodes.scheme import DL, BaseStation, Scheme
SCHEME = Scheme(name="mine", bs=BaseStation, iteration=(DL,), files=("table",))
"""


class Killed(BaseException):
    pass


def resume(folder):
    request = Request(resume=folder, quiet=True, bare=True)
    return lifecycle.run(scenario_for(None, {}, None, None, folder), request)


def measured(folder):
    return airbed.load(folder).data_sinr_measured


def create(ready, folder, files):
    """Make the folder, but stop once this many files have their names. Returns whether that was all."""
    replace = Path.replace
    named = count()

    def or_stop(draft, path):
        if next(named) == files:
            shutil.copy(draft, draft.with_name(f".{path.name}.1.tmp"))  # as a kill leaves it
            raise Killed
        return replace(draft, path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", or_stop)
        try:
            with RunFolder.create(into(ready, folder)):
                return True
        except Killed:
            return False


@pytest.mark.parametrize("own_scheme", [False, True])
def test_a_half_made_folder_is_not_resumed_and_takes_the_same_run_again(tmp_path, own_scheme):
    (tmp_path / "mine.py").write_text(SCHEME)
    (tmp_path / "table").touch()
    ready = job(**RUN, scheme=str(tmp_path / "mine.py") if own_scheme else "ota")
    for files in count():
        folder = tmp_path / str(files)
        if create(ready, folder, files):
            break
        with pytest.raises(BadInput, match="no run folder"):
            resume(folder)
        assert create(ready, folder, None)
        assert not list(folder.rglob("*.tmp"))
    assert files == (4 if own_scheme else 2)


def test_a_run_that_stopped_before_its_first_drop_resumes_or_starts_again_with_the_same_numbers(tmp_path):
    run_into(tmp_path / "whole", **RUN)
    for name in ("resumed", "again"):
        create(job(**RUN), tmp_path / name, None)
    resume(tmp_path / "resumed")
    run_into(tmp_path / "again", **RUN)
    np.testing.assert_array_equal(measured(tmp_path / "resumed"), measured(tmp_path / "whole"))
    np.testing.assert_array_equal(measured(tmp_path / "again"), measured(tmp_path / "whole"))


def test_a_run_without_its_origin_is_refused(tmp_path):
    create(job(**RUN), tmp_path, None)
    (tmp_path / "origin.json").unlink()
    with pytest.raises(BadInput, match=r"has no origin\.json"):
        resume(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["scenario.toml"]


def test_a_run_of_0_2_without_its_origin_is_not_taken_for_one_of_0_1(tmp_path):
    folder = shutil.copytree(STORED / "release-0.2.0/runs/interrupted", tmp_path / "run")
    (folder / "origin.json").unlink()
    (folder / "summary.json").unlink()
    with pytest.raises(BadInput, match=r"has no origin\.json"):
        resume(folder)
    with pytest.raises(BadInput, match=r"has no origin\.json"):
        airbed.load(folder).effective_sum_rate(1)


def test_a_users_folder_with_a_scenario_is_not_resumed(tmp_path):
    (tmp_path / "scenario.toml").write_text("format = 1\n[network]\nbs = 4\n")
    (tmp_path / "results.npz").write_text("mine")
    with pytest.raises(BadInput, match=r"has no origin\.json"):
        resume(tmp_path)
    assert (tmp_path / "results.npz").read_text() == "mine"


def test_a_run_of_0_1_with_no_finished_drop_gives_way_to_a_new_one(tmp_path):
    for name in ("scenario.toml", "events.jsonl"):
        shutil.copy(STORED / "format-1/interrupted" / name, tmp_path)
    assert run_into(tmp_path)["status"] == "ok"
