"""Planning: once for each set-up, the same in any batch, and defined under faults."""

import numpy as np
import pytest

import airbed
from airlink.errors import BadInput, RunFailed
from nodes.scheme import DL, UL1, BaseStation, Scheme, backhaul
from tests.airbed.audit.rig import scheme_file
from tests.support import events, job, rates_of, run_into, same

pytestmark = pytest.mark.usefixtures("honest_schemes")

# The CPU tells every node how many BSs it has heard, and their total gain. Each node traces what it knows.
COUNTING = """
class BS(BaseStation):
    def prepare(self):
        self.kept = -1
        self.edited = np.zeros(2)

    def backhaul(self, phase, heard):
        self.kept = self.index + 10
        self.edited[1] = 5
        self.cluster = np.flatnonzero(self.serves[0])
        self.sounding_powers = self.sounding_powers / 2
        self.V[:] = 1
        self.nothing = np.zeros((0, 3), bool)
        return {"cpu": np.linalg.trace(self.R).real.sum(axis=1) * 1e9}

    def downlink(self):
        told = self.plan["down"]["cpu"] if self.plan else dict.fromkeys(("count", "gain"), [0] * self.drops)
        self.trace("count", told["count"])
        self.trace("gain", told["gain"])
        self.trace("kept", np.full(self.drops, self.kept))
        if self.kept > 0:
            assert type(self.kept) is int and self.edited.tolist() == [0, 5] and self.nothing.shape == (0, 3)
            assert (self.sounding_powers < 0.06).all() and (self.V == np.ones_like(self.W)).all()
            assert self.serves[0][self.cluster].all()
        return super().downlink()

    def start(self, heard):
        assert heard.backhaul == self.plan
        super().start(heard)

class UE(UserEquipment):
    def prepare(self):
        self.count = self.plan["down"]["cpu"]["count"] if self.plan else np.zeros(self.drops)

    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        self.trace("count", self.count)

class CPU(CentralUnit):
    def backhaul(self, phase, heard):
        gains = heard.backhaul.get("up", {})
        told = {"count": [len(gains)], "gain": sum(gains.values(), np.zeros(1))}
        return {node: told for node in self.setup.nodes if node != "cpu"}

SCHEME = Scheme(
    name="counting", bs=BS, ue=UE, cpu=CPU, iteration=(DL, UL1),
    planning=(backhaul("up", "bs"), backhaul("down", "cpu")),
)
"""
TWO_SETUPS = {"channel.realisations": 3}


def run(folder, faults=(), sets=None, **flags):
    folder.mkdir(exist_ok=True)
    flags = {"drops": 6, "iterations": 4, "scheme": scheme_file(folder, COUNTING)} | flags
    run_into(folder / "run", TWO_SETUPS | (sets or {}), faults, **flags)
    return airbed.load(folder / "run")


@pytest.mark.parametrize(
    "flags", [{"batch": 1}, {"batch": 2, "workers": 2}, {"batch": 6, "backend": "processes"}]
)
def test_a_setup_is_planned_once_and_billed_once_whatever_the_batch(tmp_path, flags):
    result = run(tmp_path, save_state=True, **flags)
    opened = [(one["drop"], one["phase"]) for one in events(result.folder, "phase")]
    assert sorted(one for one in opened if one[1] == "up") == [(0, "up"), (3, "up")]
    assert opened.index((3, "down")) < opened.index((3, "sounding"))
    assert (result.bill["planning_bytes"], result.bill["backhaul_bytes"]) == (
        4 * 8 + 7 * (16 + len("countgain")),
        0,
    )
    np.testing.assert_allclose(result.traces["bs-2"]["gain"][:, 0], 4e9 * result.state.gain.sum(axis=(1, 2)))
    same(result.traces["ue-1"]["count"], 4)
    same(result.traces["bs-2"]["kept"], 12)


@pytest.mark.parametrize(
    ("fault", "others", "own", "kept"),
    [
        ("restart:bs-1@0,after=2", 3, 0, -1),  # dead in planning: it is left out, and comes back with no plan
        ("restart:bs-1@1,after=2", 4, 4, 11),  # restarted after it: the air gives it its plan again
        ("delay:bs-1@0,ms=500,phase=up", 3, 3, 11),  # late: the CPU plans without it
        ("drop:bs-1@0,phase=down", 4, 0, 11),  # its plan is lost
        ("kill:cpu@0", 0, 0, 11),
    ],
)
def test_each_fault_has_its_outcome(tmp_path, fault, others, own, kept):
    result = run(tmp_path, [fault], batch=2)
    same(result.traces["bs-0"]["count"], others)
    same(result.traces["bs-1"]["count"][:, -1], own)
    same(result.traces["bs-1"]["kept"][:, -1], kept)
    assert result.status == "degraded" and not any("no effect" in one for one in result.summary["warnings"])


def test_an_independent_loss_in_planning_is_the_setups(tmp_path):
    counts = run(tmp_path, ["drop:bs-*@0,phase=up,p=0.5,independent=true"], drops=12).traces["ue-0"]["count"]
    by_setup = counts[:, 0].reshape(4, 3)
    assert (by_setup == by_setup[:, :1]).all() and len(set(by_setup[:, 0])) > 1


def test_planning_is_exact_under_backhaul_bits(tmp_path):
    result = run(tmp_path, sets={"backhaul.bits": 1})
    same(result.traces["ue-1"]["count"], 4)
    assert any("backhaul.bits has no effect" in one for one in result.summary["warnings"])


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ('return {"ue-0": np.ones(1)}', "Only the CPU reaches a UE"),
        ('return {"bs-1": np.ones(3)}', "needs a first axis of length 1"),
        ('"upp" in self.plan', "'upp' is no phase of planning. Did you mean up?"),
        ("self.table = {}; return {}", "stores a dict in self.table"),
        ("self.listed[0]['a'] += 1; return {}", "stores a list in self.listed"),
        ("self.seed = 2**62 + 1; return {}", "too large to keep"),
        ("self.trace('a', np.ones(1))", "Trace it in start"),
    ],
)
def test_a_mistake_in_planning_gets_a_sentence(tmp_path, body, said):
    text = f"""
    class BS(BaseStation):
        def prepare(self):
            self.listed = [{{"a": 0}}]
        def backhaul(self, phase, heard):
            {body}
    SCHEME = Scheme(name="wrong", bs=BS, planning=(backhaul("up", "bs"),))
    """
    with pytest.raises(RunFailed, match=said):
        run_into(tmp_path / "run", scheme=scheme_file(tmp_path, text))


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"planning": (UL1,), "iteration": (DL,)}, "only backhaul phases"),
        ({"planning": (backhaul("ul1", "bs"),)}, "distinct names"),
        ({"planning": (backhaul("down", "cpu"),)}, "if the scheme has a CPU"),
        ({"start": (backhaul("a", "bs", chain="left"),)}, 'chain="up" or "down"'),
        ({"planning": (backhaul("up", "bs", only_if="unknown"),)}, "must name one of `options`"),
        ({"start": (backhaul("up", "bs", only_if="lsfd"),)}, "is for the phases of `planning`"),
    ],
)
def test_a_wrong_declaration_is_refused(fields, said):
    with pytest.raises(ValueError, match=said):
        Scheme(name="wrong", bs=BaseStation, **fields)


def test_planning_is_refused_on_a_channel_file_whose_drops_may_be_alike(tmp_path):
    np.save(tmp_path / "h.npy", np.full((2, 4, 3, 4, 2), 1e-5 + 1e-5j))
    with pytest.raises(BadInput, match="needs each link's covariance"):
        job(
            {
                "channel.file": str(tmp_path / "h.npy"),
                "channel.axes": "drop,bs,ue,bs_ant,ue_ant",
                "channel.link": "uplink",
            },
            scheme=scheme_file(tmp_path, COUNTING),
        )


def test_without_its_option_a_scheme_has_no_planning_and_no_cpu():
    plain, planned = (job({"training.options.lsfd": lsfd}, scheme="mr", drops=4) for lsfd in (False, True))
    assert not (plain.plan.schedule.planning or plain.plan.setup.has_cpu) and plain.batch == 4
    assert planned.plan.setup.has_cpu and "Add --uplink" in " ".join(planned.warnings)


@pytest.mark.parametrize(
    "pilots",
    [
        {"training.pilots": "random", "training.pilot_length": 3},
        {"ofdm.subcarriers": 1920, "channel.gain_db": -55},  # drawn in the pilots' span
    ],
)
def test_samples_have_the_covariances_of_the_channels_and_of_their_estimates(tmp_path, pilots):
    text = """
    class BS(BaseStation):
        def start(self, heard):
            h, estimates = self.sample_channels(20_000)
            R = np.repeat(self.R, self.setup.streams, axis=1)
            def gap(a, b, due):
                mean = np.einsum("dsmk,dsnk->dkmn", a, b.conj()) / 20_000
                return (np.abs(mean - due) / np.abs(R).max(axis=(2, 3), keepdims=True)).max(axis=(1, 2, 3))
            error = h - estimates
            gaps = gap(h, h, R), gap(error, error, self.error_covariance), gap(error, estimates, 0)
            self.trace("gaps", np.stack([*gaps, gap(error, error, 0), h[:, 0, 0, 0].real], axis=1))
    SCHEME = Scheme(name="sampling", bs=BS, iteration=(DL,), statistics=True, streams=True)
    """
    sets = {"channel.angular_spread_deg": 20, "network.ue_streams": [2, 1, 1], "channel.realisations": 2}
    run_into(tmp_path / "run", sets | pilots, scheme=scheme_file(tmp_path, text), bs=1, drops=4)
    gaps = airbed.load(tmp_path / "run").traces["bs-0"]["gaps"][:, 0]
    assert gaps[:, :3].max() < 0.03 and gaps[:, 3].min() > 0.1
    assert gaps[0, 4] == gaps[1, 4] != gaps[2, 4] == gaps[3, 4]


@pytest.mark.parametrize(
    ("changes", "planning", "has_cpu"),
    [
        ('options={"normalise": "drop", "lsfd": False, "sfd": 1}', [], False),
        ('start=(SOUNDING, backhaul("clusters", "bs"))', [], False),
        ('planning=(backhaul("own", "bs"),)', ["own"], True),
    ],
)
def test_a_copy_of_mr_plans_only_what_it_adds(tmp_path, changes, planning, has_cpu):
    text = f"""
    from dataclasses import replace
    from nodes.schemes import mr
    SCHEME = replace(mr.SCHEME, {changes})
    """
    scheme = scheme_file(tmp_path, text)
    plan = job(scheme=scheme).plan
    assert [phase.name for phase in plan.schedule.planning] == planning and plan.setup.has_cpu == has_cpu
    same(rates_of(scheme=scheme), rates_of(scheme="mr"))
