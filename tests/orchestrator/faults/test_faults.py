"""The rows of the table in docs/faults.md."""

import os
import signal

import numpy as np
import psutil
import pytest

from airbed.audit import audit_run
from airbed.results.folder import RunFolder
from airbed.running.batches import execute
from airlink.errors import RunFailed
from airlink.events import IncidentCount, PhaseClosed, Ready
from airlink.incidents import Cause, IncidentKind
from airlink.wire.codec import decode
from airlink.wire.recording import read_entries
from orchestrator.faults.effects import why_not_kept
from tests.soak import trial
from tests.support import SMALL, airbed, events, into, job, rates, rates_of, run_into, same, simulate, summary


def traffic(folder, node, to_air):
    """A node's recorded replies or orders, by iteration and phase."""
    with next(folder.glob("recording/*.rec")).open("rb") as file:
        ours = [decode(e.frame) for e in read_entries(file) if (e.peer, e.to_air) == (node, to_air)]
    return {(m.slot.iteration, m.slot.phase): m for m in ours if hasattr(m, "slot")}


def test_a_missing_sender_is_silent_in_that_phase(tmp_path):
    run_into(tmp_path, {"training.csi": "perfect"}, ["drop:ue-1@3,phase=ul1"], record=True)
    orders = traffic(tmp_path, "bs-0", False)
    pilot = np.exp(-2j * np.pi * np.arange(6) / 6)
    before, during, after = (abs(orders[i, "dl"].blocks[0].Y @ pilot).max() for i in (3, 4, 5))
    assert during < 1e-9 * min(before, after)


@pytest.mark.parametrize("scheme", ["ota", "ota-residual", "backhaul", "centralized-iterative"])
def test_a_bs_that_misses_an_uplink_block_keeps_its_precoder(tmp_path, scheme):
    run_into(tmp_path, faults=["drop:bs-1@3,phase=ul1"], record=True, scheme=scheme)
    W = [traffic(tmp_path, "bs-1", True)[i, "dl"].feedback for i in range(9)]
    assert np.array_equal(W[3], W[4]) and not np.array_equal(W[2], W[3]) and not np.array_equal(W[4], W[8])


def test_a_ue_that_misses_the_dl_keeps_its_combiner_and_is_silent(tmp_path):
    run_into(tmp_path, faults=["drop:ue-1@3,phase=dl"], record=True)
    sent = traffic(tmp_path, "ue-1", True)
    assert [key for key, reply in sent.items() if reply.X is None] == [(3, "ul1"), (3, "ul2"), (8, "report")]
    np.testing.assert_array_equal(sent[3, "ul1"].feedback, sent[2, "ul1"].feedback)
    assert rates(tmp_path)[0, 3, 1] > 0


def test_the_score_follows_what_was_really_sent(tmp_path):
    run_into(tmp_path, faults=["kill:bs-2@4", "kill:ue-0@6"], drops=3, batch=2, save_state=True)
    W = np.load(tmp_path / "state.npz")["W"]
    assert not W[:, 2].any() and W[:, 1].all()
    same(rates(tmp_path)[:, :4], rates_of(drops=3)[:, :4])
    assert not rates(tmp_path)[:, 6:, 0].any() and rates(tmp_path)[:, :6].all()
    assert not rates_of(faults=["drop:bs-*@4,phase=dl"])[:, 4].any()
    assert not rates_of(faults=["kill:bs-*@4"], scheme="centralized")[:, 4:].any()


def test_losses_come_with_their_probability_and_follow_the_seed():
    size = {"faults": ["drop:ue-*@*,p=0.2,phase=ul2"], "iterations": 200, "bs": 1}
    missed = simulate(**size).incidents
    assert sum(one.count for one in missed) == pytest.approx(0.2 * 600, abs=30)
    assert missed != simulate(**size, seed=8).incidents


def test_a_lost_backhaul_message_is_a_miss():
    part = simulate(faults=["drop:cpu@2-3,phase=precoders"], scheme="centralized-iterative")
    assert [(i.node, i.why, i.iterations) for i in part.incidents] == [
        ("cpu", "transmission dropped", [2, 3])
    ]


def test_a_delay_matters_only_past_the_deadline():
    same(rates_of(faults=["delay:bs-1@2-5,ms=150"]), rates_of())
    same(rates_of(faults=["delay:bs-1@2-5,ms=250"]), rates_of(faults=["drop:bs-1@2-5"]))
    late = simulate(faults=["delay:bs-1@*,ms=200,jitter_ms=50,phase=dl"], iterations=60).incidents
    assert 15 < late[0].count < 45


def test_a_delay_in_iterations_hands_over_stale_blocks(tmp_path):
    run_into(tmp_path, faults=["delay:bs-1@4-5,stale=2"], record=True)
    Y = {i - 1: order.blocks[0].Y for (i, _), order in traffic(tmp_path, "bs-1", False).items() if i}
    assert np.array_equal(Y[4], Y[2]) and np.array_equal(Y[5], Y[3]) and not np.array_equal(Y[6], Y[4])


def test_a_restarted_bs_has_no_state_and_a_paused_one_keeps_it(tmp_path):
    run_into(tmp_path, faults=["restart:bs-0@3,after=2", "pause:bs-1@3-4"], record=True)
    restarted, paused = (traffic(tmp_path, node, True) for node in ("bs-0", "bs-1"))
    assert [i for i, _ in restarted] == [0, 1, 2, 5, 6, 7, 8] == [i for i, _ in paused]
    assert not restarted[5, "dl"].feedback.any() and restarted[6, "dl"].feedback.all()
    np.testing.assert_array_equal(paused[5, "dl"].feedback, paused[2, "dl"].feedback)


def test_the_extension_recovers_from_the_death_of_five_bss():
    size = {"scheme": "ota-residual", "bs": 25, "ues": 16, "iterations": 35, "drops": 8}
    hit, without = (
        rates_of(faults=[f"kill:bs-0,bs-6,bs-12,bs-18,bs-24@{i}"], **size).sum(2).mean(0) for i in (20, 0)
    )
    assert hit[20] < 0.8 * hit[19]
    assert hit[35] > 0.97 * without[35]


@pytest.mark.parametrize(
    "fault",
    [
        "drop:*@1-6,p=0.3",
        "delay:bs-1@2-3,ms=220,jitter_ms=100,phase=dl",
        "delay:ue-1@1-5,stale=2",
        "kill:bs-1@3",
        "restart:bs-1,ue-2@2,after=3",
        "pause:bs-1,ue-2@2-4",
        "partition:bs-1,ue-2@2-4",
    ],
)
@pytest.mark.system
def test_each_kind_gives_the_same_numbers_on_processes_and_ends_degraded(tmp_path, fault):
    done = airbed(
        "run", *SMALL, "--drops", 3, "--batch", 2, "--fault", fault, "--audit", "--out", ".", cwd=tmp_path
    )
    same(rates(tmp_path), rates_of(faults=[fault], drops=3))
    assert summary(tmp_path)["status"] == "degraded" and " missed " in done.stdout
    assert [event["drop"] for event in events(tmp_path, "fault")] == [0, 2]
    listed = sum(one["count"] for one in summary(tmp_path)["incidents"] if one["what"] == "miss")
    assert listed == sum(event["count"] for event in events(tmp_path, "miss")) > 0


def watched(folder, faults, at_phase, sets=None, **flags):
    """A run on processes that calls `at_phase(iteration, phase, pids)` as each phase is reported."""
    ready = job(sets, faults, backend="processes", record=True, **flags)
    pids = {}

    def watch(event):
        if isinstance(event, Ready):
            pids.update(event.pids)
        elif isinstance(event, PhaseClosed):
            at_phase(event.iteration, event.phase, pids)

    with RunFolder.create(into(ready, folder)) as opened:
        return execute(ready, opened, watch).to_json()


def test_the_signals_and_the_cut_are_real(tmp_path):
    seen = {}

    def look(iteration, phase, pids):
        frozen = psutil.Process(pids["bs-1"])
        cut = psutil.Process(pids["bs-2"])
        ports = {link.laddr.port for link in cut.net_connections("tcp")}
        seen[iteration] = psutil.pid_exists(pids["bs-0"]), frozen.status() == psutil.STATUS_STOPPED, ports

    watched(tmp_path, ["kill:bs-0@3", "pause:bs-1@3-5", "partition:bs-2@3-5"], look)
    assert [seen[i][:2] for i in (2, 5, 7)] == [(True, False), (False, True), (False, False)]
    assert seen[2][2] != seen[7][2]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.system
def test_an_unplanned_death_fails_the_run_and_its_drops_are_run_again(tmp_path, number):
    batches = []

    def strike(iteration, phase, pids):
        if (iteration, phase) == (3, "ul2"):
            batches.append(phase)
            if len(batches) == 2:
                os.kill(pids["bs-1"], number)

    with pytest.raises(RunFailed, match=r"lost bs-1, and no fault planned that\. The rates of drops 2-3"):
        watched(tmp_path, [], strike, {"run.timeout_s": 3}, drops=5, batch=2, save_state=True)
    ((node, at),) = [(event["node"], event["iteration"]) for event in events(tmp_path, "lost")]
    assert node == "bs-1" and 4 <= at <= 6  # the air is up to two iterations ahead of this observer
    later = {event["why"] for event in events(tmp_path, "miss") if event["iteration"] > at}
    assert later == {"lost"}  # not awaited
    assert (summary(tmp_path)["status"], summary(tmp_path)["lost_drops"]) == ("failed", [2, 3])
    same(rates(tmp_path), rates_of(drops=2))
    assert audit_run(tmp_path).passed

    airbed("run", "--resume=.", "--backend=memory", "--batch=3", "--audit", cwd=tmp_path)
    assert (summary(tmp_path)["status"], summary(tmp_path)["lost_drops"]) == ("ok", [])
    same(rates(tmp_path), rates_of(drops=5))


def test_a_long_pause_excuses_a_silence_and_no_death():
    plan = job(faults=["pause:bs-1@2,ms=40000"]).plan
    part = simulate(iterations=1)
    part.incidents = [IncidentCount(IncidentKind.LOST, "bs-1", "no answer in 30 s", "dl", 1, [2])]
    assert why_not_kept(plan, part, {}) is None
    assert "bs-1 has crashed." in why_not_kept(plan, part, {"bs-1": "bs-1 has crashed."})
    assert "raise run.timeout_s" in why_not_kept(job().plan, part, {})


@pytest.mark.parametrize(
    ("why", "kept"), [(Cause.TRANSMISSION_LATE, True), (Cause.TRANSMISSION_REFUSED, False)]
)
def test_a_missed_deadline_was_asked_for_and_a_refused_transmission_was_not(why, kept):
    part = simulate(iterations=1)
    part.incidents = [IncidentCount(IncidentKind.MISS, "bs-1", why, "dl", 1, [1])]
    plan = job({"run.realtime": True}, backend="processes").plan
    assert (why_not_kept(plan, part, {}) is None) is kept


@pytest.mark.system
@pytest.mark.parametrize("seed", range(4))
def test_random_fault_plans(tmp_path, seed):
    assert trial(seed, tmp_path) == "degraded"
