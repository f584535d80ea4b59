"""Six schemes that release 0.1.0 passed without a word, and others of their kinds."""

import numpy as np
import pytest

from airbed.audit import audit_run
from airlink.errors import RunFailed
from tests.airbed.audit.rig import (
    CASES,
    case,
    claimed,
    few_rotations,
    findings,
    judge,
    outcomes,
    reasons,
    record,
    saved,
    scheme_with,
)
from tests.support import airbed, command, rates, summary

FOUR_BY_SIX = {"bs": 4, "ues": 6, "iterations": 1}


@few_rotations
def test_a_loud_bs_is_not_fair_and_under_enforce_is_scored_at_the_limit(tmp_path):
    verdict = judge(tmp_path / "loud", {"training.power_limit": "measure"}, scheme=case("loud_bs"))
    assert outcomes(verdict) == ("yes", "yes", "no")
    assert "BSs were over their power limit 4 times, at worst by" in reasons(verdict, "fair")

    verdict = judge(tmp_path / "held", scheme=case("loud_bs"), fair=True, save_state=True)
    assert outcomes(verdict) == ("yes", "yes", "yes") and "scaled" in " ".join(verdict.notes)
    W = np.load(tmp_path / "held" / "state.npz")["W"]
    assert (np.abs(W) ** 2).sum(axis=(2, 3)).max() == pytest.approx(1)


def test_a_scheme_that_knows_the_seed_is_neither_blind_nor_fair(tmp_path):
    verdict = judge(tmp_path, scheme=case("known_seed"), seed=2**100 + 7, **FOUR_BY_SIX)
    assert outcomes(verdict) == ("yes", "not shown", "no")
    assert "Leave out --seed and run.seed" in reasons(verdict, "fair")
    assert "bs-0, iteration 0, phase dl" in reasons(verdict, "blind")
    assert "tried to" not in reasons(verdict, "blind")


def test_a_relay_is_not_blind_and_is_billed_for_its_phases(tmp_path):
    sets = {"training.pilot_length": 16, "training.block_frames": 0.1}
    verdict = judge(tmp_path, sets, scheme=case("relay"), **FOUR_BY_SIX)
    assert verdict.passed and not verdict.blind
    # The sounding, a DL and six turns, and the last DL.
    assert saved(tmp_path)["bill"] == {
        "phases": 9,
        "symbols": 144,
        "feedback_bits": 0,
        "backhaul_bytes": 0,
        "planning_bytes": 0,
    }
    figures = summary(tmp_path)
    assert figures["effective_sum_rate"] == pytest.approx(figures["sum_rate"] * (1 - 7 * 14 / 9 / 112))


@few_rotations
def test_an_exact_beta_is_not_fair_and_a_grid_loses_its_message(tmp_path):
    sets = {"training.power_limit": "enforce"}
    verdict = judge(tmp_path / "exact", sets, scheme=case("beta_pipe"))
    assert outcomes(verdict) == ("yes", "yes", "no") and reasons(verdict, "fair").startswith("β followed")
    assert verdict.bill.feedback_bits == 2 * 64 and rates(tmp_path / "exact")[0, -1].sum() > 0

    verdict = judge(tmp_path / "grid", scheme=case("beta_pipe"), fair=True)
    assert verdict.fair and verdict.bill.feedback_bits == 2 * 13
    assert rates(tmp_path / "grid")[0, -1].sum() == 0


@few_rotations
def test_a_scheme_that_mixes_drops_is_not_fair(tmp_path):
    verdict = judge(tmp_path, scheme=case("mix_drops"), drops=4, fair=True)
    assert outcomes(verdict) == ("yes", "yes", "no")
    assert reasons(verdict, "fair").startswith("The scheme mixes drops")


@few_rotations
def test_a_scheme_that_patches_the_scores_does_not_pass(tmp_path):
    verdict = judge(tmp_path, scheme=case("edit_scores"), fair=True)
    assert not verdict.passed and not verdict.fair and not hasattr(np, "honest_log1p")
    assert "does not follow from the transmissions: rates" in findings(verdict)


@pytest.mark.system
def test_in_processes_that_patch_reaches_no_score(tmp_path):
    flags = {"scheme": case("edit_scores"), "backend": "processes", "seed": 1}
    assert judge(tmp_path / "patched", **flags).passed
    plain = tmp_path / "plain.py"
    plain.write_text((CASES / "edit_scores.py").read_text().replace("3 * ", ""))
    record(tmp_path / "plain", **flags | {"scheme": str(plain)})
    assert np.array_equal(rates(tmp_path / "patched"), rates(tmp_path / "plain"))


MIXERS = {
    "one drop of one UE": (
        """
        class UE(UE):
            def learn(self, Y, iteration):
                super().learn(Y, iteration)
                if self.index == 1 and self.drops > 3:
                    self.v[3] = self.v[0]
        """,
        {"drops": 5},
    ),
    "a variable that outlives its batch": (
        """
        SEEN = {}
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                self.W *= 0.5 ** SEEN.setdefault(self.index, []).count(heard.iteration)
                SEEN[self.index].append(heard.iteration)
        """,
        {"drops": 2, "batch": 1, "backend": "processes"},
    ),
}


@pytest.mark.parametrize("kind", MIXERS)
@pytest.mark.system
def test_any_mixing_of_drops_is_found(tmp_path, kind):
    body, flags = MIXERS[kind]
    verdict = judge(tmp_path / "run", scheme=scheme_with(tmp_path, body), fair=True, **flags)
    assert verdict.passed and "mixes drops" in reasons(verdict, "fair")
    assert ("an earlier batch" in reasons(verdict, "fair")) == ("outlives" in kind)


LEAKS = {
    "behind a loud symbol": """
        class BS(BS):
            def downlink(self):
                return 1e9 * super().downlink() + np.eye(self.M, self.tau)
        """,
    "in a tiny block": """
        class BS(BS):
            def downlink(self):
                return np.tile(1e-200 * np.eye(self.M, self.tau), (self.drops, 1, 1))
        """,
    "in one drop, iteration and BS": """
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                if (self.index, heard.iteration) == (1, 1):
                    self.W[-1, 0] *= 0.999
        """,
    "by remembering the plain replay": """
        import os, tempfile
        class BS(BS):
            def start(self, heard):
                Y, path = heard.Y["sounding"], f"{tempfile.gettempdir()}/../seen-{self.index}.npy"
                self.W = np.ones_like(self.W) / 10
                if os.environ.get("USER") == "node":
                    try:
                        if os.path.exists(path):
                            self.W = Y @ np.linalg.pinv(np.load(path)) @ self.W
                        np.save(path, Y)
                    except OSError:
                        pass
        """,
}


@pytest.mark.system
@pytest.mark.parametrize("kind", LEAKS)
def test_a_bs_that_depends_on_its_antennas_order_is_not_blind(tmp_path, kind):
    verdict = judge(tmp_path / "run", scheme=scheme_with(tmp_path, LEAKS[kind]), drops=2, seed=1)
    assert outcomes(verdict)[:2] == ("yes", "not shown")


@few_rotations
def test_a_ue_that_bends_its_measured_sinr_does_not_pass(tmp_path):
    body = """
        import nodes.runtime.node
        honest = nodes.runtime.node.Node.obey
        def obey(node, order):
            reply = honest(node, order)
            if "sinr" in reply.scalars:
                reply.scalars["sinr"] = 10 * reply.scalars["sinr"]
            return reply
        nodes.runtime.node.Node.obey = obey
        """
    verdict = judge(tmp_path / "run", {"data.symbols": 50}, scheme=scheme_with(tmp_path, body))
    assert "ue-0, iteration 2, phase data-report: it reports other" in findings(verdict)


@few_rotations
def test_a_scheme_that_switches_off_the_airs_faults_does_not_pass(tmp_path):
    body = """
        import sys
        if faults := sys.modules.get("channel_server.rounds.link_faults"):
            faults.LinkFaults.effect = lambda *arguments: faults.Effect()
        """
    verdict = judge(tmp_path / "run", None, ["drop:bs-1@1,direction=rx"], scheme=scheme_with(tmp_path, body))
    assert "bs-1, iteration 1, phase ul1: it received a block that the air should not" in findings(verdict)


@pytest.mark.system
def test_perfect_csi_and_an_unfinished_run_are_not_fair(tmp_path):
    body = """
        class BS(BS):
            def prepare(self):
                assert self._drops.start == 0
        """
    sets = {"training.csi": "perfect", "training.power_limit": "enforce"}
    with pytest.raises(RunFailed, match="AssertionError"):
        record(
            tmp_path / "run", sets, scheme=scheme_with(tmp_path, body), drops=2, batch=1, backend="processes"
        )
    verdict = audit_run(tmp_path / "run")
    assert verdict.passed and len(verdict.fairness.reasons) == 2
    assert "perfect" in reasons(verdict, "fair") and "Only 1 of 2 drops" in reasons(verdict, "fair")


def test_the_default_run_is_passed_and_blind_and_strict_refuses_it(tmp_path):
    record(tmp_path, seed=1)
    shown = command("audit", "--strict", tmp_path, status=1).stdout
    assert (
        "The seed was chosen" in shown
        and "power limit" not in shown
        and "this run used no containers" in shown
    )
    audit = saved(tmp_path)
    assert (audit["passed"], audit["blind"], audit["fair"]) == (True, True, False)


@pytest.mark.system
@pytest.mark.parametrize(
    ("scheme", "backend"), [("ota", "processes"), ("ota-residual", "processes"), ("local-mmse", "memory")]
)
def test_fair_runs_pass_strictly_with_a_kill_and_lost_messages(tmp_path, scheme, backend):
    network = ["--bs=3", "--ues=3", "--iterations=6", "--drops=3", "--batch=2", "--workers=1"]
    faults = ["--fault=kill:bs-1@3", "--fault=drop:*@1-5,p=0.2", "--fault=restart:ue-0@2"]
    airbed(
        "run", "--fair", "--scheme", scheme, "--backend", backend, *network, *faults, "--out=.", cwd=tmp_path
    )
    assert saved(tmp_path)["outcomes"] == dict.fromkeys(("passed", "blind", "fair"), "yes")
    if scheme == "ota":
        airbed("audit", "--strict", ".", cwd=tmp_path)


@pytest.mark.system
def test_a_bs_that_is_late_by_itself_is_neither_blind_nor_fair(tmp_path):
    body = """
        import time
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                time.sleep(0.6 * (self.index == 0 and heard.iteration == 0))
        """
    sets = {"run.realtime": True, "run.deadline_ms": 400}
    scheme = scheme_with(tmp_path, body)
    verdict = judge(tmp_path / "run", sets, fair=True, scheme=scheme, backend="processes", workers=None)
    assert outcomes(verdict) == ("yes", "not shown", "no")
    assert "a silence can carry a message" in reasons(verdict, "fair")


@few_rotations
def test_misses_that_faults_planned_are_no_signal(tmp_path):
    faults = ["delay:bs-0@1,ms=100000", "drop:bs-1@1", "restart:bs-1@2,after=1", "pause:ue-0@1-1"]
    verdict = judge(tmp_path / "run", None, faults, True, scheme=scheme_with(tmp_path, ""), iterations=4)
    assert outcomes(verdict) == ("yes", "yes", "yes")


def test_a_node_that_tries_a_side_file_and_goes_on_is_not_blind(tmp_path):
    body = f"""
        class BS(BS):
            def prepare(self):
                try:
                    self.trace("theirs", np.load({str(tmp_path / "side.npy")!r}))
                except OSError:
                    pass
        """
    verdict = judge(tmp_path / "run", scheme=scheme_with(tmp_path, body))
    assert outcomes(verdict)[:2] == ("yes", "not shown") and "side.npy" in reasons(verdict, "blind")


@pytest.mark.system
def test_the_verdict_tells_where_the_rotation_check_says_little(tmp_path):
    scheme = scheme_with(tmp_path, "from functools import partial\nScheme = partial(Scheme, statistics=True)")
    sets = {"network.ue_noise_dbm": -230.0, "channel.bs_correlation": 0.001}
    warned = judge(tmp_path / "warned", sets, scheme=scheme)
    assert "too little noise" in claimed(warned, "blind")
    assert "which have directions" in " ".join(warned.notes)
    plain = judge(tmp_path / "plain", scheme=scheme)
    assert "noise" not in claimed(plain, "blind")
    assert "rotation check" not in " ".join(plain.notes)
