"""A scheme's data files and its traces."""

import os
from pathlib import Path

import numpy as np
import pytest

import airbed
from airbed.audit import audit_run
from airlink.errors import BadInput, RunFailed
from tests.support import job, rates_of, run_into, same, simulate

pytestmark = pytest.mark.usefixtures("honest_schemes")

READS_ITS_STEP = """
class BS(BS):
    def update(self, heard):
        old, step = self.W, np.load(io.BytesIO(self.read("data/step.npy")))
        super().update(heard)
        self.W = (1 - step) * old + step * self.W
"""
WITH_FILE = "iteration=(DL, UL1), files=('data/step.npy',)"
TRACES = """
class BS(BS):
    def update(self, heard):
        super().update(heard)
        if heard.iteration != 1:
            self.trace("W", self.W)

class UE(UE):
    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        self.trace("when", np.full(self.drops, iteration))
"""


def with_step(write, step):
    scheme = write(READS_ITS_STEP, WITH_FILE)
    Path(scheme).with_name("data").mkdir(exist_ok=True)
    np.save(Path(scheme).with_name("data") / "step.npy", step)
    return scheme


@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_a_data_file_reaches_the_nodes_the_folder_and_the_audit(tmp_path, write, backend):
    scheme = with_step(write, 0.25)
    folder = tmp_path / "run"
    run_into(folder, {"run.record": True}, scheme=scheme, backend=backend, bs=2, ues=2)
    np.save(Path(scheme).with_name("data") / "step.npy", 0.9)
    same(airbed.load(folder).rates, rates_of({"training.step": 0.25}, scheme="local-mmse", bs=2, ues=2))
    same(rates_of(scheme=str(folder / "scheme.py"), bs=2, ues=2), airbed.load(folder).rates)
    assert audit_run(folder).passed


def test_a_data_file_is_part_of_the_schemes_identity(write):
    first, second = (job(scheme=with_step(write, step)).plan for step in (0.25, 0.5))
    assert first.source.identity != second.source.identity
    assert first.setup.files_digest != second.setup.files_digest


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("../outside", "outside the scheme's folder"),
        ("{root}/outside", "outside the scheme's folder"),
        ("link", "outside the scheme's folder"),
        ("absent", "is missing"),
        ("huge", "64 MiB"),
    ],
)
def test_a_data_file_that_cannot_travel_is_refused(tmp_path, write, name, message):
    scheme = Path(write(fields=f"files=({name.format(root=tmp_path)!r},)"))
    (tmp_path / "outside").touch()
    scheme.with_name("link").symlink_to(tmp_path / "outside")
    scheme.with_name("huge").touch()
    os.truncate(scheme.with_name("huge"), (64 << 20) + 1)
    with pytest.raises(BadInput, match=message):
        job(scheme=str(scheme))


def test_reading_a_file_that_was_not_declared_gives_the_remedy(write):
    with pytest.raises(RunFailed, match=r"Add it to Scheme\(files="):
        simulate(scheme=write(READS_ITS_STEP))


@pytest.mark.parametrize("flags", [{"batch": 3}, {"batch": 2, "backend": "processes"}])
def test_traces_are_kept_by_drop_and_iteration(tmp_path, write, flags):
    sets = {"run.save_state": True}
    folder = tmp_path / "run"
    run_into(folder, sets, ["kill:ue-1@2"], scheme=write(TRACES), bs=2, ues=2, drops=3, iterations=3, **flags)
    result = airbed.load(folder)
    W = result.traces["bs-1"]["W"]
    assert W.shape == (3, 4, 4, 2)
    assert np.isnan(W).all(axis=(0, 2, 3)).tolist() == [False, True, False, True]
    same(W[:, 2], result.state.W[:, 1])
    np.testing.assert_array_equal(result.traces["ue-0"]["when"], [[0, 1, 2, 3]] * 3)
    np.testing.assert_array_equal(result.traces["ue-1"]["when"], [[0, 1, np.nan, np.nan]] * 3)


def test_traces_change_nothing_on_the_air(write):
    traced = simulate(scheme=write(TRACES)).arrays
    plain = simulate(scheme=write("")).arrays
    for name in ("rates", "air_bytes", "backhaul_bytes"):
        np.testing.assert_array_equal(traced[name], plain[name])


@pytest.mark.parametrize(
    ("value", "flags", "message"),
    [
        ("np.zeros((self.drops, 10_000))", {}, "the limit is 65,536"),
        ("np.zeros((self.drops, 8_000))", {"iterations": 100_000}, "limit of 1024 MiB"),
        ("np.zeros((self.drops, 1 + heard.iteration))", {}, "Keep one shape for each name"),
        ("1.5", {}, "first axis for the 1 drop"),
    ],
)
def test_a_trace_that_does_not_fit_is_refused(tmp_path, write, value, flags, message):
    scheme = write(f"class BS(BS):\n    def update(self, heard):\n        self.trace('x', {value})")
    with pytest.raises(RunFailed, match=message):
        run_into(tmp_path / "run", scheme=scheme, **flags)
