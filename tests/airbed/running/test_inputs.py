"""A result comes from the channel file and the modules whose digests its run records."""

import os
import shutil
import zipfile

import numpy as np
import pytest

from airbed.config.request import Request
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle
from airbed.running.lifecycle import scenario_for
from airbed.studies.sweeps.points import Point
from airlink.errors import BadInput, RunFailed
from nodes.loading import path_modules
from nodes.loading.catalogue import Source
from tests.support import gaussian, into, job, rates, rates_of, same

TUNED = """
import mytuning
from nodes.maths import within_power
from nodes.scheme import DL, UL1, BaseStation, Scheme

class BS(BaseStation):
    def update(self, heard):
        self.W = within_power(self.W, self.power * mytuning.SHARE)

SCHEME = Scheme(name="mine", bs=BS, iteration=(DL, UL1))
"""
FILE = {"channel.axes": "drop,bs,ue,bs_ant,ue_ant", "channel.link": "uplink"}


def channels(path, seed):
    np.save(path, 1e-5 * gaussian(np.random.default_rng(seed), 2, 4, 3, 2, 2))


def carry_out(ready, folder):
    return lifecycle.run_job(into(ready, folder))


@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_a_channel_file_that_is_replaced_after_it_was_described_fails_the_run(tmp_path, backend):
    path = tmp_path / "h.npy"
    channels(path, 0)
    ready = job(FILE | {"channel.file": str(path)}, backend=backend)
    before = path.stat()
    channels(path, 1)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` and rsync would leave it
    with pytest.raises(RunFailed, match=r"h\.npy on .* is not the file that the run began with"):
        carry_out(ready, tmp_path / "run")


def test_an_equal_copy_serves(tmp_path):
    path = tmp_path / "h.npy"
    channels(path, 0)
    sets = FILE | {"channel.file": str(path)}
    ready = job(sets)
    os.replace(shutil.copy(path, tmp_path / "copy"), path)  # noqa: PTH105
    carry_out(ready, tmp_path / "run")
    same(rates(tmp_path / "run"), rates_of(sets))


@pytest.fixture
def tuned(tmp_path, monkeypatch):
    """The scheme, and a module on the search path that it imports through another."""
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/mytuning.py").write_text("from myconstants import SHARE")
    (tmp_path / "lib/myconstants.py").write_text("SHARE = 1.0")
    (tmp_path / "lib/other-1.0.dist-info").mkdir()  # as after `pip install --target`
    (tmp_path / "lib/other-1.0.dist-info/RECORD").write_text("other.py,,\n")
    (tmp_path / "lib/other.py").touch()
    (tmp_path / "lib/myplots.py").touch()
    (tmp_path / "mine.py").write_text(f"{TUNED}import other\nif __name__ == '__main__':\n    import myplots")
    monkeypatch.syspath_prepend(tmp_path / "lib")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "lib"), prepend=os.pathsep)
    return str(tmp_path / "mine.py"), tmp_path / "lib/myconstants.py"


def test_an_edited_module_makes_another_point_of_a_sweep(tuned):
    scheme, module = tuned
    first = Point.of("a point", job(scheme=scheme).scenario)
    assert list(first.job.plan.setup.modules) == ["myconstants.py", "mytuning.py"]  # and no library
    module.write_text("SHARE = 0.25")
    assert Point.of("a point", first.job.scenario).key != first.key


def test_a_module_in_a_zip_file_is_noted_too(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "lib.zip", "w") as archive:
        archive.writestr("zipped/__init__.py", "from . import inner")
        archive.writestr("zipped/inner.py", "")
    monkeypatch.syspath_prepend(tmp_path / "lib.zip")
    assert list(path_modules.digests(Source("mine.py", "import zipped"))) == [
        "zipped/__init__.py",
        "zipped/inner.py",
    ]


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_a_module_that_is_edited_before_it_is_loaded_fails_the_run_and_its_resuming(tuned, tmp_path, backend):
    scheme, module = tuned
    folder = tmp_path / "run"
    ready = job({"run.wall": backend == "processes"}, scheme=scheme, backend=backend)
    module.write_text("SHARE = 0.25")
    with pytest.raises(RunFailed, match=r"myconstants\.py on .* is not the one that the run began with"):
        carry_out(ready, folder)
    resume = Request(resume=folder, quiet=True, bare=True)
    with pytest.raises(BadInput, match="A module that the scheme imports"):
        lifecycle.run(scenario_for(None, {}, None, None, folder), resume)
    module.write_text("SHARE = 1.0")
    assert lifecycle.run(load_scenario(folder / "scenario.toml"), resume).summary.status == "ok"
