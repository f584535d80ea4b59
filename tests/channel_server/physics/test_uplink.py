"""The uplink score, held against sums over state.npz that share no code with the air."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import airbed
from airbed.audit import audit_run
from airlink.errors import RunFailed
from nodes.loading import catalogue
from tests.airbed.audit.rig import judge, outcomes, reasons, scheme_with
from tests.bounds_rig import jackknifed
from tests.support import run_into, same, simulate

UPLINK = {"score.uplink": True}
NOISE = 10**-12.5
MIXED = {
    "network.bs_antennas": [4, 2, 3, 4],
    "network.ue_antennas": [2, 1, 3],
    "network.ue_streams": [2, 1, 2],
    "network.ue_noise_dbm": -90,  # so that the two noises cannot be mistaken
    "radio.ue_gain_error_db": 2,
    "radio.ue_phase_error_deg": 20,
    "radio.bs_phase_error_deg": 5,
    "radio.evm_db": -20,
}
OWNER = [0, 0, 1, 2, 2]


def result_of(folder, sets=None, faults=(), **flags):
    run_into(folder, UPLINK | (sets or {}), faults, save_state=True, **flags)
    return airbed.load(folder)


def gains_and_noise(state, drop):
    """g_kj, and each stream's noise and distortion."""
    V = state.V[drop]
    sent = state.x[drop] * state.ue_radio[drop][OWNER]
    heard = np.einsum("bmk,bumn->kun", V.conj(), state.H[drop])
    G = np.einsum("kjn,jn->kj", heard[:, OWNER], sent)
    distortion = 0.01 * np.einsum("kjn,jn->k", np.abs(heard[:, OWNER]) ** 2, np.abs(sent) ** 2)
    return G, distortion + NOISE * (np.abs(V) ** 2).sum(axis=(0, 1))


@pytest.mark.parametrize("scheme", ["ota", "lp-mmse"])
def test_both_scores_follow_from_the_state_with_streams_and_radios(tmp_path, scheme):
    result = result_of(tmp_path, MIXED | {"channel.realisations": 10}, scheme=scheme, iterations=3)
    G, noise = map(np.array, zip(*(gains_and_noise(result.state, drop) for drop in range(10)), strict=True))
    own = np.diagonal(G, axis1=1, axis2=2)
    total = (np.abs(G) ** 2).sum(axis=2) + noise
    each = np.log2(total / (total - np.abs(own) ** 2))
    same(result.uplink_rates[:, -1], np.add.reduceat(each, [0, 2, 3], axis=1))

    def bound(own, total):
        by_stream = np.log2(total.mean(axis=0) / (total.mean(axis=0) - np.abs(own.mean(axis=0)) ** 2))
        return np.add.reduceat(by_stream, [0, 2, 3])

    same(result.uplink_hardening_rates[0], jackknifed(bound, own, total))
    same(result.summary["uplink_sum_rate"], result.uplink_sum_rate)


def test_by_default_v_is_w_and_x_lies_along_v(tmp_path):
    state = result_of(tmp_path, MIXED).state
    same(state.V, state.W)
    along = state.v / np.linalg.norm(state.v, axis=2, keepdims=True) * np.sqrt(0.05)
    same(state.x[:, [0, 1, 3, 4]], along[:, [0, 1, 3, 4]])
    same(state.x[0, 2], [np.sqrt(0.1), 0, 0])


@pytest.mark.parametrize("scheme", ["ota", "ota-residual", "centralized", "mr"])
def test_no_downlink_number_changes(scheme):
    sets = {"data.symbols": 50, "channel.realisations": 2, "network.ue_antennas": 1}
    without, with_it = (simulate(sets | more, ["kill:bs-1@4"], scheme=scheme).arrays for more in ({}, UPLINK))
    assert not any(name.startswith("uplink") for name in without)
    for name, array in without.items():
        np.testing.assert_allclose(with_it[name], array, rtol=1e-14, err_msg=name)


@pytest.mark.parametrize(
    "faults",
    [[], ["kill:bs-1@3", "kill:ue-1@5"], ["drop:bs-0@8"], ["pause:ue-0@7-8"], ["drop:ue-*@8,direction=rx"]],
)
def test_the_data_phase_measures_the_score(faults):
    arrays = simulate(UPLINK | MIXED | {"data.symbols": 20_000}, faults).arrays
    scored = arrays["uplink_rates"][:, -1]
    same(np.log2(1 + arrays["uplink_data_sinr_computed"]), scored)
    np.testing.assert_allclose(np.log2(1 + arrays["uplink_data_sinr_measured"]), scored, atol=0.08)
    assert scored.max() > 1


def test_a_drop_that_settles_sends_data_with_the_design_that_was_scored():
    sets = UPLINK | {"training.tolerance": 1e-3, "data.symbols": 50}
    arrays = simulate(sets, drops=4, iterations=40).arrays
    assert len(set(arrays["last_iteration"])) > 1
    same(np.log2(1 + arrays["uplink_data_sinr_computed"]), arrays["uplink_rates"][:, -1])


def test_a_dead_bs_adds_nothing_and_a_dead_ue_is_silent(tmp_path):
    result = result_of(tmp_path, faults=["kill:bs-1@3", "kill:ue-1@5"])
    state = result.state
    assert not (state.V[:, 1].any() or state.x[:, 1].any() or result.uplink_rates[0, 5:, 1].any())
    assert state.V[:, 0].any() and result.uplink_rates[0, :5, 1].all()


LOUD = """
class UE(UserEquipment):
    def learn(self, Y, iteration):
        super().learn(Y, iteration)
        self.x = self.v * np.sqrt({factor} * self.power / energy(self.v))[:, None, None]
"""


@pytest.mark.usefixtures("honest_schemes")
def test_a_loud_x_is_measured_and_not_fair_and_under_enforce_is_scored_at_the_limit(tmp_path):
    sets = UPLINK | {"training.power_scaling": "strict", "training.beta_step_db": 1, "data.symbols": 50}
    loud = scheme_with(tmp_path, LOUD.format(factor=4))
    verdict = judge(tmp_path / "loud", sets | {"training.power_limit": "measure"}, scheme=loud)
    assert outcomes(verdict) == ("yes", "yes", "no") and "at worst by 6.02 dB" in reasons(verdict, "fair")
    result = airbed.load(tmp_path / "loud")
    assert result.summary["ue_over_limit"] == 1
    same(result.ue_power_peak_w, 0.4)

    sets |= {"training.power_limit": "enforce"}
    assert judge(tmp_path / "held", sets, scheme=loud, seed=1).passed
    held = airbed.load(tmp_path / "held")
    same(held.uplink_power_w, 0.1)
    due = arrays_of(tmp_path, LOUD.format(factor=1), sets, bs=2, ues=2, seed=1)
    same(held.uplink_rates, due["uplink_rates"])
    np.testing.assert_allclose(held.uplink_data_sinr_measured, due["uplink_data_sinr_measured"])


def arrays_of(folder, body, sets=UPLINK, **flags):
    """The scheme is loaded as a built-in one is, in this process: its defaults are tested, and no wall."""
    source = replace(catalogue.find(scheme_with(folder, body)), trusted=True)
    with mock.patch.object(catalogue, "find", return_value=source):
        return simulate(sets, scheme=source.path, iterations=2, **flags).arrays


def test_the_scale_of_v_changes_no_rate_however_tiny(tmp_path):
    tiny = (
        "class BS(BS):\n  def update(self, heard):\n    super().update(heard)\n    self.V = self.W * 1e-170"
    )
    same(arrays_of(tmp_path, tiny)["uplink_rates"], arrays_of(tmp_path, "")["uplink_rates"])


@pytest.mark.parametrize(
    "edit", ["self.V[:, :, 0] = 0", "self.V *= np.arange(3)", "self.V = self.V * [0, 1, 1]"]
)
def test_to_edit_the_default_v_sets_it_and_leaves_w(tmp_path, edit):
    arrays = arrays_of(
        tmp_path, f"class BS(BS):\n  def start(self, heard):\n    super().start(heard)\n    {edit}"
    )
    assert not arrays["uplink_rates"][..., 0].any() and arrays["uplink_rates"][..., 1].all()
    same(arrays["rates"], arrays_of(tmp_path, "")["rates"])


def test_an_edit_that_changes_no_value_sets_it_too(tmp_path):
    edited, assigned = (
        arrays_of(tmp_path, f"class UE(UE):\n  def prepare(self):\n    {line}")["uplink_rates"]
        for line in ("self.x[:, 1:] = 0", "self.x = self.x")
    )
    same(edited, assigned)
    assert abs(edited - arrays_of(tmp_path, "")["uplink_rates"]).max() > 0.01


def test_to_read_the_default_v_does_not_hold_it_still(tmp_path):
    reads = (
        "class BS(BS):\n  def update(self, heard):\n    self.trace('V', self.V)\n    super().update(heard)"
    )
    same(arrays_of(tmp_path, reads)["uplink_rates"], arrays_of(tmp_path, "")["uplink_rates"])


def test_a_scheme_may_keep_a_v_of_its_own_while_the_uplink_is_not_scored(tmp_path):
    own = """
    class BS(BS):
        def update(self, heard):
            if "V" not in vars(self):
                self.V = "mine"
            assert self.V == "mine"
            super().update(heard)
    """
    same(arrays_of(tmp_path, own, {})["rates"], arrays_of(tmp_path, "", {})["rates"])
    with pytest.raises(RunFailed, match="V is no array"):
        arrays_of(tmp_path, own)


@pytest.mark.parametrize("sets", [{}, UPLINK])
def test_the_default_v_can_be_read_anywhere(tmp_path, sets):
    own = """
    class BS(BS):
        def update(self, heard):
            with np.errstate(all="ignore"):
                assert (self.V == self.W).all()
                assert (getattr(self, "V") == self.W).all()
            super().update(heard)
    """
    same(arrays_of(tmp_path, own, sets)["rates"], arrays_of(tmp_path, "", sets)["rates"])


def test_the_audit_holds_the_uplinks_arrays_against_the_recording(tmp_path):
    assert judge(
        tmp_path, UPLINK | {"channel.realisations": 10, "data.symbols": 50}, save_state=True, drops=10
    ).passed
    edits = {
        "results.npz": ("uplink_rates", "uplink_hardening_rates", "uplink_data_sinr_measured"),
        "state.npz": ("V", "x"),
    }
    for file, names in edits.items():
        arrays = dict(np.load(tmp_path / file))
        np.savez(tmp_path / file, **arrays | {name: arrays[name] * 1.001 for name in names})
    (violations,) = (check.violations for check in audit_run(tmp_path).checks if check.violations)
    for file, names in edits.items():
        assert all(any(f"in {file}, {name}[" in one.text for one in violations) for name in names)


@pytest.mark.parametrize(("role", "name"), [("BS(BS)", "V"), ("UE(UE)", "x")])
@pytest.mark.system
def test_a_v_or_x_that_does_not_follow_from_the_inbox_fails_the_replay(tmp_path, role, name):
    shape = {"V": "self.W.shape", "x": "self.v.shape"}[name]
    body = (
        f"class {role}:\n  def prepare(self):\n    self.{name} = np.random.default_rng().random({shape}) / 9"
    )
    verdict = judge(tmp_path / "run", UPLINK, scheme=scheme_with(tmp_path, body))
    assert "Replay" in reasons(verdict, "passed")


@pytest.mark.parametrize(("sets", "said"), [({}, "add --uplink"), (UPLINK, "Every uplink rate is 0")])
def test_a_run_with_no_rate_at_all_is_warned_of(tmp_path, sets, said):
    silent = scheme_with(tmp_path, "class BS(BaseStation):\n  def start(self, heard): pass")
    assert said in " ".join(run_into(tmp_path / "run", sets, scheme=silent)["warnings"])
