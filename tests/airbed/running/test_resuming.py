"""A run is resumed only with the scheme, the channels and the settings that it began with."""

import json
import shutil

import numpy as np
import pytest

from airbed.config.request import Request
from airbed.results.summary import summarise
from airbed.running import lifecycle
from airbed.running.batches import Task, run_task
from airbed.running.lifecycle import scenario_for
from airlink.errors import BadInput, RunFailed
from tests.support import gaussian, job, rates, run_into

pytestmark = [pytest.mark.xdist_group("resuming"), pytest.mark.usefixtures("honest_schemes")]

# It fails in the second of its batches, which is the smaller, for as long as the file `broken` exists.
SCHEME = """
import os
from nodes.scheme import DL, UL1, Scheme
from nodes.schemes import local_mmse

class BS(local_mmse.BS):
    def prepare(self):
        assert self.drops == 2 or not os.path.exists({broken!r})

SCHEME = Scheme(name="mine", bs=BS, iteration=(DL, UL1), files=("table",))
"""


def channels(path, seed):
    np.save(path, 1e-5 * gaussian(np.random.default_rng(seed), 3, 4, 3, 2, 2))


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    root = tmp_path_factory.mktemp("begun")
    (root / "mine.py").write_text(SCHEME.format(broken=str(root / "broken")))
    (root / "table").write_text("1")
    (root / "broken").touch()
    channels(root / "h.npy", 0)
    sets = {"channel.file": str(root / "h.npy"), "channel.axes": "drop,bs,ue,bs_ant,ue_ant"}
    with pytest.raises(RunFailed, match="AssertionError"):
        run_into(root / "run", sets | {"channel.link": "uplink"}, scheme=str(root / "mine.py"), batch=2)
    (root / "broken").unlink()
    return root


@pytest.fixture
def folder(begun, tmp_path, described_here):
    channels(begun / "h.npy", 0)
    return shutil.copytree(begun / "run", tmp_path / "run")


def resume(folder, **more):
    request = Request(resume=folder, quiet=True, bare=True, **more)
    return lifecycle.run(scenario_for(None, {}, None, None, folder), request)


def test_an_unchanged_run_is_completed(folder):
    assert len(rates(folder)) == 2
    assert resume(folder).summary.status == "ok"
    assert len(rates(folder)) == 3


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("scheme.py", "self.drops == 2", "True", "The scheme or one of its modules or data files has"),
        ("scheme.files/table", "1", "2", "The scheme or one of its modules or data files has"),
        ("scenario.toml", "seed = 7", "seed = 8", "run.seed in scenario.toml has changed"),
    ],
)
def test_an_edit_is_refused(folder, name, old, new, message):
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(BadInput, match=message):
        resume(folder)
    assert len(rates(folder)) == 2


def test_other_channels_are_refused(begun, folder):
    channels(begun / "h.npy", 1)
    with pytest.raises(BadInput, match="The channel file has changed"):
        resume(folder)


def test_an_audit_of_a_run_that_was_not_recorded_is_refused_at_once(folder):
    with pytest.raises(BadInput, match="was not recorded"):
        resume(folder, audit=True)
    assert len(rates(folder)) == 2


def test_a_run_of_another_release_is_refused_though_its_format_is_the_same(folder):
    began = json.loads((folder / "origin.json").read_text())
    (folder / "origin.json").write_text(json.dumps(began | {"airbed": "0.0.1"}))
    with pytest.raises(BadInput, match="another release"):
        resume(folder)


def test_the_summary_does_not_depend_on_the_order_in_which_batches_finish():
    ready = job(faults=["drop:ue-*@1-,p=0.2,independent=true"], drops=3)
    parts = [run_task(Task(ready.plan, (drops,))).parts[0] for drops in ready.batches()]
    assert summarise(ready, parts[::-1], None) == summarise(ready, parts, None)
