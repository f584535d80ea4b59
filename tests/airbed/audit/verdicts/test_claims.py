"""Each verdict claims what its check shows, and the schemes that mark the limits get their right outcomes."""

import json

import numpy as np
import pytest
from msgspec.structs import replace

import airbed as api
from airbed.audit import audit_run
from airbed.report import write_report
from airlink.wire.codec import encode
from airlink.wire.messages import Slot
from tests.airbed.audit.checks.test_audit import at_order, rewrite
from tests.airbed.audit.rig import (
    few_rotations,
    findings,
    judge,
    outcomes,
    reasons,
    record,
    saved,
    scheme_with,
)
from tests.support import ROOT, command, rates_of, summary

THREE = {"bs": 3, "ues": 3, "iterations": 1, "fair": True}
ALLOWED = {"backhaul.allowed": True}


def case(name):
    return str(ROOT / f"examples/limits/{name}.py")


@few_rotations
def test_bss_that_swap_their_channels_are_blind_and_no_sentence_denies_the_swap(tmp_path, capsys):
    sets = {"training.pilot_length": 32, "network.spacing_m": 30.0}
    verdict = judge(tmp_path, sets, scheme=case("csi_swap"), drops=4, save_state=True, **THREE)
    assert outcomes(verdict) == ("yes", "yes", "yes")

    result = api.load(tmp_path)
    Q = result.traces["bs-1"]["Q"][:, 0]
    theirs = np.einsum("dmr,dkmn->drkn", Q.conj(), result.state.H[:, 1])
    learnt = result.traces["bs-0"]["H"][:, 0, 4:8]
    assert np.linalg.norm(learnt - theirs) < 0.3 * np.linalg.norm(theirs)

    verdict.show()
    shown = capsys.readouterr().out
    assert shown.index("No BS was handed another's channel state") < shown.index("numbered or rotated")
    texts = [shown, write_report(tmp_path).read_text()]
    texts += [page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))]
    assert not [text for text in texts if "could have learnt" in text or "could reach another node" in text]


ONE_BIT_IN_ONE_DROP = """
    class BS(BS):
        def update(self, heard):
            super().update(heard)
            if (self.index, heard.iteration) == (1, 1) and 2 in self._drops:
                Y = heard.Y["ul1"][row := 2 - self._drops.start]
                self.W[row] *= np.sign(np.linalg.norm(Y[0]) - np.linalg.norm(Y[1]))
    """


@pytest.mark.parametrize("seed", range(6))
def test_a_leak_of_one_bit_is_found_in_every_run(tmp_path, seed):
    sets = {"network.bs_antennas": 2}
    scheme = case("one_bit") if seed % 2 else scheme_with(tmp_path, ONE_BIT_IN_ONE_DROP)
    verdict = judge(tmp_path / "run", sets, scheme=scheme, ues=1, drops=1 if seed % 2 else 3, seed=seed)
    assert outcomes(verdict)[:2] == ("yes", "not shown")
    assert reasons(verdict, "blind").startswith("This is no violation")


def test_one_run_has_one_verdict_and_another_run_other_rotations(tmp_path):
    """The reason holds the size of the difference, which is another for each rotation."""
    sets = {"training.start": "random"}
    first, again = (record(tmp_path / name, sets, seed=1) for name in ("first", "again"))
    audits = [(audit_run(folder), (folder / "audit.json").read_text())[1] for folder in (first, first)]
    assert audits[0] == audits[1] and "off by" in audits[0]
    digests = {summary(folder)["recording"][0]["sha256"] for folder in (first, again)}
    assert len(digests) == 2  # so knowing the seed does not give the rotations


@pytest.mark.system
def test_a_modem_in_beta_is_fair_and_its_bill_shows_why(tmp_path):
    sets = {"training.pilot_length": 12, "channel.speed_kmh": 3.0}
    verdict = judge(tmp_path, sets, scheme=case("beta_modem"), **THREE)
    assert verdict.fair
    bill = {
        "phases": 84,
        "symbols": 84 * 12,
        "feedback_bits": 81 * 13,
        "backhaul_bytes": 0,
        "planning_bytes": 0,
    }
    assert summary(tmp_path)["bill"] == saved(tmp_path)["bill"] == bill


@pytest.mark.system
def test_a_scheme_with_pilots_of_its_own_is_fair_at_the_same_bill(tmp_path):
    sets = {"training.pilots": "random", "training.pilot_length": 6}
    flags = {"bs": 4, "ues": 6, "iterations": 5}
    assert judge(tmp_path / "own", sets, scheme=case("own_pilots"), fair=True, **flags).fair
    record(tmp_path / "given", sets, scheme="ota-residual", fair=True, **flags)
    assert summary(tmp_path / "own")["bill"] == summary(tmp_path / "given")["bill"]
    own, given = (
        rates_of(sets, scheme=one, drops=8, **flags) for one in (case("own_pilots"), "ota-residual")
    )
    assert own[:, -1].mean() > 1.1 * given[:, -1].mean()


def test_the_docs_name_the_limits():
    page = (ROOT / "docs/isolation.md").read_text()
    assert all(f"limits/{name}.py" in page for name in ("csi_swap", "one_bit", "beta_modem", "own_pilots"))


@pytest.mark.parametrize(
    ("scheme", "sets", "faults"),
    [
        ("centralized", {}, []),
        ("centralized-iterative", {"backhaul.bits": 6}, ["drop:cpu@1,direction=rx"]),
        ("backhaul", {"backhaul.delay": 2}, ["pause:bs-1@1", "restart:bs-0@3"]),
    ],
)
def test_an_allowed_backhaul_is_billed_and_no_isolation_is_claimed(tmp_path, scheme, sets, faults):
    verdict = judge(tmp_path, sets | ALLOWED, faults, True, scheme=scheme, drops=2, iterations=5)
    assert verdict.passed and verdict.fair, verdict.rulings
    audit = saved(tmp_path)
    assert audit["bill"]["backhaul_bytes"] == summary(tmp_path)["backhaul_bytes"] / 2 > 0
    assert not audit["isolated"]
    for text in (json.dumps(audit), write_report(tmp_path).read_text()):
        assert "No isolation is claimed" in text and "No BS was handed" not in text


def test_a_backhaul_cannot_be_allowed_afterwards(tmp_path):
    assert "backhaul.allowed = true" in findings(judge(tmp_path, scheme="centralized"))
    path = tmp_path / "scenario.toml"
    path.write_text(path.read_text().replace("allowed = false", "allowed = true"))
    assert "backhaul.allowed is True" in findings(audit_run(tmp_path))


@pytest.mark.system
def test_a_parcel_that_nobody_sent_is_a_violation(tmp_path):
    body = """
        from nodes.scheme import backhaul
        class BS(BS):
            def backhaul(self, phase, heard):
                return {f"bs-{1 - self.index}": np.ones((self.drops, 1))}
        def Scheme(Scheme=Scheme, **fields):
            return Scheme(**fields | {"iteration": (DL, UL1, backhaul("b", "bs"))})
        """
    folder = record(tmp_path / "run", ALLOWED, scheme=scheme_with(tmp_path, body))
    assert audit_run(folder).passed

    def forge(order):
        return encode(replace(order, parcels=(replace(order.parcels[0], exact=np.ones((1, 99), complex)),)))

    rewrite(folder, at_order("bs-1", Slot(0, 1, "dl"), forge))
    assert "bs-1, iteration 0, phase b: it received a parcel that" in findings(audit_run(folder))


def updating(code):
    lines = "".join(f"        {line}\n" for line in code.splitlines())
    return f"class BS(BS):\n    def update(self, heard):\n        super().update(heard)\n{lines}"


HONEST = {
    "antenna selection": (
        "blind",
        updating(
            "gain = np.linalg.norm(self.W, axis=2, keepdims=True)\nself.W *= gain > gain.min(1)[:, None]"
        ),
    ),
    "An SVD": ("blind", updating("self.W = at_power(np.linalg.svd(self.W)[0][:, :, :2], self.power)")),
    "a random or a fixed start": ("blind", updating("self.W = at_power(self.random((4, 2), 0), self.power)")),
    "a seeded np.random.default_rng": (
        "fair",
        updating("self.W *= np.random.default_rng(1).uniform(0.5, 1, (self.drops, 1, 1))"),
    ),
    "a loop that stops when the whole batch has converged": (
        "fair",
        updating(
            "left = abs(heard.Y['ul1']).max(axis=(1, 2))\n"
            "while left.max() > 1e-9:\n    left, self.W = 0.999 * left, 0.9999 * self.W"
        ),
    ),
}


@pytest.mark.parametrize("cause", HONEST)
@pytest.mark.system
def test_the_reason_leads_an_honest_author_to_the_cause(tmp_path, cause):
    name, body = HONEST[cause]
    # Each BS replays one drop at random, and a loop shows in all but the slowest. So two BSs are too few.
    size = {"bs": 9, "drops": 3, "iterations": 1}
    verdict = judge(tmp_path / "run", scheme=scheme_with(tmp_path, body), seed=1, **size)
    assert verdict.passed
    said = reasons(verdict, name)
    assert cause in said and not [other for other in HONEST if other != cause and other in said], said
    assert ("without an axis" in said) == ("loop" in cause)


def test_fair_does_not_warn_of_what_it_set_itself(tmp_path):
    flags = ["--scheme=lp-mmse", "--bs=2", "--ues=2", "--backend=memory", "--workers=1"]
    assert "Warning" not in command("run", "--fair", *flags, "--out", tmp_path / "fair").stderr
    said = command("run", "--set=training.beta_step_db=2", *flags, "--out", tmp_path / "set").stderr
    assert "training.beta_step_db has no effect" in said
