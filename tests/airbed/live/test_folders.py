"""What a steered run leaves: an ordinary folder, whose scenario repeats it and whose recording passes."""

import json
import os
import signal
import subprocess

import numpy as np
import pytest

from airbed.audit import audit_run
from tests.live_rig import TINY, View, live, repeats
from tests.scores_rig import DOUBLE
from tests.support import AIRBED, ROOT, airbed, finish, same, summary

TRACING = """
from nodes.scheme import Scheme
from nodes.schemes import ota


class Station(ota.SCHEME.bs):
    def update(self, heard):
        super().update(heard)
        self.trace("W", self.W)


SCHEME = Scheme(**vars(ota.SCHEME) | {"name": "tracing", "bs": Station})
"""


def break_in_every_way(view):
    """Returns the state under the first faults."""
    view.hold()
    view.fault("drop:bs-0@9000")  # the stop cuts it off, and the later ones must keep their draws
    for spec in ("kill:bs-3", "pause:ue-0,after=2", "partition:bs-1,after=2", "delay:bs-2,ms=250,after=1"):
        view.fault(spec)
    state = view.advance(1)
    assert "dead by then" in view.ask("/api/faults", {"spec": "pause:bs-3"})["warning"]
    for spec in ("drop:ue-*,p=0.5", "delay:bs-0,stale=2,after=3", "restart:bs-3", "pause:bs-0,ms=20"):
        view.fault(spec)
    view.control("resume")
    view.reach(state["iteration"] + 8)
    view.control("stop")
    return state


@pytest.mark.parametrize(
    "backend",
    ["memory", *(pytest.param(name, marks=pytest.mark.system) for name in ("processes", "cluster"))],
)
def test_faults_by_hand_repeat_and_pass_the_audit(tmp_path, backend):
    more = "--uplink", "--set=data.symbols=50", "--set=channel.speed_kmh=5", "--save-state", "--record"
    with live(*TINY, f"--backend={backend}", "--pace=30", *more, cwd=tmp_path) as view:
        state = break_in_every_way(view)
        finish(view.process)
    conditions = [state["nodes"][name]["state"] for name in ("bs-0", "bs-1", "bs-2", "bs-3", "ue-0")]
    assert conditions == ["alive", "cut off", "late", "dead", "late"]
    assert state["nodes"]["ue-1"]["carriers"] == {"bs-0": 1.0}
    result = repeats(tmp_path / "run")
    at = state["iteration"]
    same(
        [result.rates[0, at].sum(), result.uplink_rates[0, at].sum()],
        [state["sum_rate"], state["uplink_sum_rate"]],
    )
    assert result.status == "degraded" and len(result.scenario.fault) == 8
    assert result.scenario.training.iterations == result.rates.shape[1] - 1 < 100
    assert result.bs_power_peak_w[0, 3] > 0 and f"restart:bs-3@{at}-{at}" in result.scenario.fault
    verdict = audit_run(tmp_path / "run")
    assert verdict.passed and not verdict.fair
    assert "It ran under --live" in (tmp_path / "run/audit.json").read_text()
    page = (tmp_path / "run/report.html").read_text()
    assert all(
        words in page for words in ("<h3>Timeline</h3>", "<h3>Weakest UE</h3>", *result.scenario.fault)
    )
    assert view.token not in "".join(path.read_text() for path in (tmp_path / "run").glob("*.*[lno]"))

    stored = tmp_path / "run/scenario.toml"
    stored.write_text(stored.read_text().replace("p=0.5", "p=0.4"))
    assert not audit_run(tmp_path / "run").passed


@pytest.mark.system
def test_ctrl_c_finishes_a_run_whose_scheme_designs_only_once(tmp_path):
    with live(*TINY, "--backend=memory", "--scheme=centralized", "--pace=0", cwd=tmp_path) as view:
        view.reach(5)
        os.killpg(view.process.pid, signal.SIGINT)
        assert "Stopping after the next iteration" in finish(view.process)
    result = repeats(tmp_path / "run")
    assert result.status == "ok" and np.ptp(result.rates.sum(axis=2)) > 0


@pytest.mark.system
@pytest.mark.parametrize("backend", ["processes", "cluster"])
def test_ctrl_c_at_once_or_in_a_pause_finishes_the_run(tmp_path, backend):
    with live(*TINY, f"--backend={backend}", "--audit", cwd=tmp_path) as view:
        if backend == "cluster":
            view.hold()
        os.killpg(view.process.pid, signal.SIGINT)
        assert "The audit passed." in finish(view.process)
    assert repeats(tmp_path / "run").status == "ok"


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes", "cluster"])
def test_a_terminal_that_hangs_up_leaves_a_finished_run(tmp_path, backend):
    scheme = f"--scheme={ROOT}/examples/ota_momentum.py"
    command = [*AIRBED, "run", "--live", "--port=0", *TINY, scheme, f"--backend={backend}", "--out=run"]
    terminal, theirs = os.openpty()
    run = subprocess.Popen(command, cwd=tmp_path, stdout=theirs, stderr=theirs, start_new_session=True)
    try:
        os.close(theirs)
        with os.fdopen(terminal) as lines:
            View(lines).hold()
        os.killpg(run.pid, signal.SIGHUP)
        assert run.wait(60) == 0
    finally:
        run.kill()
    assert repeats(tmp_path / "run").status == "ok" and (tmp_path / "run/report.html").exists()


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_a_users_scheme_keeps_its_traces_and_its_start_time(tmp_path, backend):
    (tmp_path / "tracing.py").write_text(TRACING)
    with live(*TINY, "--scheme=tracing.py", f"--backend={backend}", "--audit", cwd=tmp_path) as view:
        began = (tmp_path / "run/scenario.toml").stat().st_mtime_ns
        break_in_every_way(view)
        assert "The audit passed." in finish(view.process)
    result = repeats(tmp_path / "run")
    with np.load(tmp_path / "run/traces.npz") as traces, np.load(tmp_path / "run-again/traces.npz") as again:
        assert traces["bs-0/W"].shape[1] == result.rates.shape[1]
        same(traces["bs-0/W"], again["bs-0/W"])
    assert (tmp_path / "run/scenario.toml").stat().st_mtime_ns == began  # the audit hides what is newer


@pytest.mark.system
def test_a_planned_scheme_takes_a_fault_before_its_planning(tmp_path):
    flags = "--scheme=team-mmse", "--uplink", "--audit", "--iterations=4"
    with live(*TINY, *flags, cwd=tmp_path) as view:
        before = view.control("pause")["iteration"]
        spec = view.fault("drop:bs-1,after=1")
        view.control("resume")
        assert "The audit passed." in finish(view.process)
    assert spec == f"drop:bs-1@{0 if before is None else before + 1},after=1"
    assert repeats(tmp_path / "run").rates.shape == (1, 5, 3)


@pytest.mark.system
def test_a_run_that_was_abandoned_keeps_its_faults_and_can_be_resumed(tmp_path):
    scheme = f"--scheme={ROOT}/examples/ota_momentum.py"
    with live(*TINY, scheme, "--backend=memory", "--iterations=200", cwd=tmp_path) as view:
        view.hold()
        spec = view.fault("kill:bs-0")
        view.advance(1)
        view.process.kill()
        view.process.communicate(timeout=30)  # it returns when the server and the fork have gone too
    airbed("run", "--resume=run", cwd=tmp_path)
    assert [fault["spec"] for fault in summary(tmp_path / "run")["faults"]] == [spec]
    assert json.loads((tmp_path / "run/origin.json").read_text())["settings"]["fault"] == [spec]


@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_a_run_that_is_stopped_by_hand_has_its_scores_and_passes_the_audit(tmp_path, backend):
    (tmp_path / "mine.py").write_text(DOUBLE)
    scores = "--score=mine.py", "--score=nr", "--score=estimated", "--set=score.prelog=0.5"
    more = "--set=score.lead=uplink_throughput_mbps", f"--backend={backend}", "--pace=30", "--record"
    with live(*TINY, *scores, *more, "--set=network.ue_antennas=1", cwd=tmp_path) as view:
        view.hold()
        (tmp_path / "mine.py").unlink()  # the run has its text
        view.fault("kill:bs-3")
        state = view.advance(2)
        view.control("stop")
        finish(view.process)
    result = repeats(tmp_path / "run")
    down, up = (rates[0, state["iteration"]] / 2 for rates in (result.rates, result.uplink_rates))
    same([state["sum_rate"], state["weakest_ue_rate"]], [down.sum(), down.min()])
    same([state["uplink_sum_rate"], state["uplink_weakest_ue_rate"]], [up.sum(), up.min()])
    same([state["nodes"]["ue-1"]["rate"], state["nodes"]["ue-1"]["uplink_rate"]], [down[1], up[1]])
    assert state["links"] == ["uplink", "downlink"]
    same(result.scores["double"], 2 * result.rates[:, -1])
    assert audit_run(tmp_path / "run").passed
    assert "The lowest uplink throughput of any UE" in (tmp_path / "run/report.html").read_text()
