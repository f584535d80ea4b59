"""Planning carries statistics. A scheme that tries to pass fading on there cannot, or fails the audit."""

import pytest

from airbed.audit import audit_run
from airlink.errors import RunFailed
from airlink.wire.messages import PLANNING, Order, Slot
from airlink.wire.parcels import wrap
from orchestrator.conductor import Conductor
from orchestrator.launchers.memory import Memory
from tests.airbed.audit.rig import (
    few_rotations,
    findings,
    judge,
    outcomes,
    reasons,
    record,
    saved,
    scheme_file,
)

SCHEME = """
import gc
EARLIER = {{}}

class BS(BaseStation):
    def backhaul(self, phase, heard):
        gains = np.linalg.trace(self.R).real * 1e9
        fading = EARLIER.get(self.index, np.zeros(1))
        {planning}

    def start(self, heard):
        super().start(heard)
        EARLIER[self.index] = np.abs(heard.Y["sounding"][:1, 0, 0]) * 1e5

SCHEME = Scheme(name="mine", bs=BS, planning=(backhaul("tell", "bs"),), iteration=(DL,))
"""
HONEST = 'return {f"bs-{1 - self.index}": gains}'
SIZE = {"sets": {"channel.realisations": 2}, "drops": 4}


def verdict_of(folder, planning, **flags):
    return judge(folder / "run", scheme=scheme_file(folder, SCHEME.format(planning=planning)), **SIZE | flags)


@few_rotations
def test_shared_statistics_need_no_permission_and_are_named_and_billed(tmp_path):
    verdict = verdict_of(tmp_path, HONEST, fair=True, batch=1)
    assert outcomes(verdict) == ("yes", "yes", "yes") and verdict.bill.planning_bytes == 2 * 2 * 8
    assert "Statistics were shared in planning" in " ".join(saved(tmp_path / "run")["claims"]["passed"])
    (check,) = (one for one in verdict.checks if one.name == "Planning")
    assert check.passed and check.detail.startswith("2 set-ups planned")


@pytest.mark.parametrize(
    ("planning", "said"),
    [
        ('return {f"bs-{1 - self.index}": gains + fading}', "sends something else"),
        ('return {f"bs-{1 - self.index}": gains * (1 + 1e-12 * fading)}', "last digits"),
        ('return {f"bs-{1 - self.index}": {str(fading): gains}}', "sends something else"),
        ('return {f"bs-{1 - self.index}": gains} if fading[0] > 0 else {}', "sends something else"),
        ('return {f"bs-{1 - self.index}": np.copysign(0 * gains, 1 - 2 * (fading > 0))}', "last digits"),
        ("self.kept = fading; return {}", "sends something else"),
        (
            "noise = 1e-14 * np.random.default_rng().random(gains.shape)\n"
            '        return {f"bs-{1 - self.index}": gains * (1 + 1e-11 * fading + noise)}',
            "last digits",
        ),
    ],
    ids=[
        "plainly",
        "in the last digits",
        "in a name",
        "by silence",
        "in the sign of zero",
        "to itself",
        "under noise",
    ],
)
@pytest.mark.system
def test_the_fading_of_an_earlier_setup_fails_the_replay(tmp_path, planning, said):
    verdict = verdict_of(tmp_path, planning, backend="processes")
    assert not verdict.passed
    assert said in findings(verdict)
    if "noise" not in planning:  # noise fails the plain replay already
        assert "without having heard the drops of earlier set-ups" in findings(verdict)


def test_fading_that_is_read_from_the_air_in_a_shared_process_fails_the_replay(tmp_path):
    peeking = """H = [one.H for one in gc.get_objects() if type(one).__name__ == "Medium"]
        return {f"bs-{1 - self.index}": H[-1][:1] if H else gains}"""
    assert "Replay: bs-0, iteration 0, phase tell" in findings(verdict_of(tmp_path, peeking))


@pytest.mark.system
def test_with_no_wall_a_channel_in_the_last_digits_is_no_pass(tmp_path):
    peeking = """H = [one.H for one in gc.get_objects() if type(one).__name__ == "Medium"]
        self.kept = np.copysign(np.zeros(8), H[-1].real.ravel()[:8] if H else 1)
        return {}"""
    verdict = verdict_of(tmp_path, peeking, drops=2, seed=1)
    assert outcomes(verdict)[0] == "no"
    assert "last digits" in reasons(verdict, "passed")


@pytest.mark.system
@pytest.mark.parametrize("name", ["team_mmse", "team_mmse_stripe", "p_mmse", "lp_mmse"])
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_an_honest_schemes_planning_repeats_bit_for_bit(tmp_path, name, backend):
    scheme = scheme_file(tmp_path, f"from nodes.schemes.{name} import SCHEME")
    sets = {"channel.realisations": 2, "channel.angular_spread_deg": 15, "backhaul.allowed": True}
    sets |= {"training.options.lsfd": True} if name == "lp_mmse" else {}
    verdict = judge(tmp_path / "run", sets, scheme=scheme, backend=backend, bs=3, ues=5, drops=6)
    assert verdict.passed


def test_a_node_in_planning_has_no_block(tmp_path):
    with pytest.raises(RunFailed, match="KeyError: 'sounding'"):
        verdict_of(tmp_path, 'return {"bs-0": heard.Y["sounding"]}')


@pytest.mark.system
def test_a_backhaul_phase_in_the_drops_is_no_planning(tmp_path):
    text = SCHEME.format(planning=HONEST).replace("(DL,)", '(DL,), start=(SOUNDING, backhaul("late", "bs"))')
    verdict = judge(tmp_path / "run", scheme=scheme_file(tmp_path, text), **SIZE)
    assert "phase late: it sent a 2 complex array" in reasons(verdict, "passed")
    assert "phase tell" not in findings(verdict)


@pytest.mark.system
def test_a_plan_that_depends_on_other_setups_is_not_fair(tmp_path):
    planning = 'return {f"bs-{1 - self.index}": EARLIER.setdefault("first", gains)}'
    verdict = verdict_of(tmp_path, planning, backend="processes", fair=True)
    assert verdict.passed and "phase tell" in reasons(verdict, "fair")


def plan_every_batch(monkeypatch, bend_the_air):
    plan_setup = Conductor._plan_setup

    def again(self, drops, tally):
        self._planned = -1, []
        self._launcher.air._plans.closed &= not bend_the_air
        plan_setup(self, drops, tally)

    monkeypatch.setattr(Conductor, "_plan_setup", again)


def test_the_air_refuses_to_plan_a_setup_whose_drops_have_begun(tmp_path, monkeypatch):
    plan_every_batch(monkeypatch, bend_the_air=False)
    with pytest.raises(RunFailed, match="cannot be planned once its drops have begun"):
        record(tmp_path, {"channel.realisations": 2}, scheme="team-mmse", batch=1)


@pytest.mark.system
def test_an_air_that_allows_it_is_caught(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        plan_every_batch(patch, bend_the_air=True)
        record(tmp_path, {"channel.realisations": 2}, scheme="team-mmse", batch=1)
    assert "phase statistics: " in findings(audit_run(tmp_path))


def test_an_air_that_slips_a_channel_into_a_plan_is_caught(tmp_path, monkeypatch):
    deliver = Memory._send

    def with_the_channel(self, name, message):
        if isinstance(message, Order) and name == "bs-0" and message.plan and message.kind != PLANNING:
            leak = wrap("bs-1", Slot(0, 0, "weights"), self.air._batch.medium.H[:1], 0)
            message.plan += (leak,)
        deliver(self, name, message)

    with monkeypatch.context() as patch:
        patch.setattr(Memory, "_send", with_the_channel)
        record(tmp_path, scheme="team-mmse")
    found = findings(audit_run(tmp_path))
    assert (
        "Planning: bs-0, iteration 0, phase weights: its plan holds an array that planning did not" in found
    )
