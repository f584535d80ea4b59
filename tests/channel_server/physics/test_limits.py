"""Power limits, measured and enforced, and the grid of β."""

import numpy as np
import pytest
from msgspec.structs import replace

from airlink.arrays import energy
from airlink.wire.control import Open
from airlink.wire.messages import DATA, DOWNLINK, UPLINK, Reply, Slot
from channel_server.rounds.batch import Batch
from channel_server.rounds.inboxes import Inboxes, Plans
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import LinkFaults
from orchestrator.schedule import Scaling
from tests.channel_server.rig import meddled, medium_for, reasons
from tests.support import SMALL, command, gaussian, job, same, simulate

ENFORCE = {"training.power_limit": "enforce"}
MEASURE = {"training.power_limit": "measure"}
HONEST = {"scheme": "local-mmse", "drops": 2, "iterations": 3}
STRICT = {"training.power_scaling": "strict"}


def louder(block=1.0, W=1.0, who="bs-1"):
    """Multiply one node's powers in every phase."""

    def meddle(node, reply):
        if node == who and reply.X is not None:
            feedback = None if reply.feedback is None else reply.feedback * W**0.5
            reply = replace(reply, X=reply.X * block**0.5, feedback=feedback)
        return [reply]

    return meddle


@pytest.fixture(scope="module")
def honest():
    return simulate(STRICT | MEASURE, **HONEST).arrays


def test_enforcing_changes_nothing_for_a_scheme_that_keeps_its_limits(honest):
    enforced = simulate(STRICT | ENFORCE, **HONEST).arrays
    assert np.array_equal(enforced["rates"], honest["rates"])
    assert not enforced["over_limit"].any() and not honest["over_limit"].any()


@pytest.mark.parametrize("loud", [{"block": 1000}, {"W": 1000}, {"block": 1000, "W": 1000}])
def test_a_loud_block_or_w_is_counted_and_under_enforce_gains_nothing(honest, loud):
    measured = meddled(job(STRICT | MEASURE, **HONEST), louder(**loud)).arrays
    assert measured["over_limit"][:, 1].tolist() == [4, 4]
    assert measured["bs_power_peak_w"][:, 1] == pytest.approx(1000)
    assert not measured["bs_scaled_down_db"].any()

    enforced = meddled(job(STRICT, **HONEST), louder(**loud)).arrays
    assert enforced["bs_scaled_down_db"] == pytest.approx(30) and not enforced["ue_scaled_down_db"].any()
    assert enforced["over_limit"].tolist() == [[0, 4, 0]] * 2
    assert enforced["bs_power_peak_w"][:, 1] == pytest.approx(1)
    same(enforced["rates"][:, 0], honest["rates"][:, 0])  # every BS starts at full power


def test_a_loud_sounding_is_scaled_down(honest):
    arrays = meddled(job(STRICT | ENFORCE, **HONEST), louder(1e6, who="ue-2")).arrays
    assert arrays["over_limit"][:, 0].tolist() == [1, 1]
    assert arrays["ue_power_peak_w"].max() == pytest.approx(0.1)
    same(arrays["rates"][:, 0], honest["rates"][:, 0])


@pytest.mark.parametrize(("excess", "counted"), [(5e-7, False), (2e-6, True)])
@pytest.mark.parametrize("sets", [{}, ENFORCE])
def test_the_margin_is_a_millionth(excess, counted, sets):
    assert meddled(job(STRICT | sets, **HONEST), louder(W=1 + excess)).arrays["over_limit"].any() == counted


def test_what_is_not_finite_is_refused_and_not_scaled():
    part = meddled(job(STRICT | ENFORCE, **HONEST), louder(1e80, np.nan))
    assert reasons(part, "refusal") == {("bs-1", "not finite")}
    assert np.isfinite(part.arrays["rates"]).all() and not part.arrays["over_limit"].any()


@pytest.mark.parametrize(
    ("kind", "sender", "phase"), [(UPLINK, "ue", "ul1"), (DOWNLINK, "bs", "dl"), (DOWNLINK, "bs", DATA)]
)
def test_receivers_hear_no_sender_over_its_limit(kind, sender, phase):
    """Receivers with as many antennas as the senders, and next to no noise, tell what was radiated."""
    quiet = {"network.bs_noise_dbm": -250, "network.ue_noise_dbm": -250, "network.bs_antennas": 2}
    plan = job(ENFORCE | quiet, bs=3).plan
    incidents = IncidentLog()
    rng = np.random.default_rng(1)
    inboxes = Inboxes(LinkFaults(plan.air_settings), incidents, lambda node: True, Plans(0))
    batch = Batch(medium_for(plan, range(2)), plan.air_settings, inboxes, incidents)
    slot = Slot(0, 0, phase)
    limit, downlink = (1.0, True) if sender == "bs" else (0.1, False)
    X = gaussian(rng, 3, 2, 2, 6)
    X *= np.sqrt(6 * limit * np.array([[0.5, 0.5], [4, 0.9], [1.1, 0.9]]) / energy(X))[..., None, None]
    W = np.full((2, 2, 3), 0.1 + 0j) if downlink else None
    replies = {f"{sender}-{n}": Reply(slot, X[n], W) for n in range(3)}
    closed, _ = batch.close(Open(slot, kind, sender, 6), replies, set())

    blocks = [inboxes.collect(f"{'ue' if downlink else 'bs'}-{n}", 0)[0][0].Y for n in range(3)]
    H = batch.medium.HH[:, 0] if downlink else batch.medium.H[:, 0]
    radiated = energy(np.linalg.solve(H, np.concatenate(blocks, axis=1)).reshape(2, 3, 2, 6)) / 6
    first = [0.125, 1, 0.275] if phase == DATA else [0.5, 1, 1]  # data blocks back off together
    np.testing.assert_allclose(radiated / limit, [first, [0.5, 0.9, 0.9]], rtol=1e-5)
    np.testing.assert_allclose(closed.power, radiated, rtol=1e-5)
    assert closed.scaled.tolist() == [[False, True, True], [False] * 3]


def test_enforcing_keeps_the_measured_sinr_of_a_scheme_that_cancels_interference():
    sets = ENFORCE | {"data.symbols": 2000}
    arrays = simulate(sets, scheme="ota-residual", drops=4, iterations=20).arrays
    assert arrays["data_scaled_down"].any() and np.median(arrays["data_sinr_computed"]) > 1e3
    np.testing.assert_allclose(arrays["data_sinr_measured"], arrays["data_sinr_computed"], rtol=0.15)


def test_a_combiner_too_small_to_square_scores_as_any_other(honest):
    def shrink(node, reply):
        tiny = node.startswith("ue") and reply.feedback is not None
        return [replace(reply, feedback=reply.feedback * 1e-161) if tiny else reply]

    same(meddled(job(STRICT, **HONEST), shrink).arrays["rates"], honest["rates"])


@pytest.mark.parametrize("step_db", [0.1, 1.0, 3.0, 100.0])
def test_beta_is_the_grid_point_just_below_the_exact_one(step_db):
    on_grid = 0.1 / 10 ** (np.arange(-5, 6) * step_db / 100)
    reports = np.concatenate([10 ** np.random.default_rng(0).uniform(-150, 59, 500), on_grid])[:, None]
    exact, beta = (
        Scaling(step_db=step).beta(0.1, len(reports), reports, np.ones(1, bool)) for step in (0, step_db)
    )
    assert np.all(beta <= exact) and np.all(beta * 10 ** (step_db / 10) > exact * (1 - 1e-9))
    assert np.array_equal(beta, 10 ** (np.round(10 * np.log10(beta) / step_db) * step_db / 10))


@pytest.mark.parametrize("reports", [None, [[0.0, 0.0]], [[5e-324, 0.0]], [[9e59, 1.0]]])
@pytest.mark.parametrize("reported", [[True, True], [False, False]])
def test_beta_is_on_the_grid_whatever_is_reported(reports, reported):
    beta = Scaling(percentile=90, step_db=3).beta(0.1, 1, reports and np.array(reports), np.array(reported))
    steps = 10 * np.log10(beta.item()) / 3
    assert steps == pytest.approx(round(steps), abs=1e-9)


def test_the_low_digits_of_a_report_do_not_reach_beta():
    reports = 1.3 + np.random.default_rng(0).random((100, 1)) / 4
    assert len(set(Scaling(step_db=1).beta(0.1, 100, reports, np.ones(1, bool)))) == 1


def test_the_terminal_says_how_much_of_a_users_scheme_the_air_scaled_down(tmp_path):
    (tmp_path / "loud.py").write_text(
        "from nodes.scheme import DL, BaseStation, Scheme\n"
        "class BS(BaseStation):\n"
        "    def start(self, heard):\n"
        "        super().start(heard)\n"
        "        self.W = self.W * (2 if self.index else 1)\n"
        "SCHEME = Scheme(name='loud', bs=BS, iteration=(DL,))\n"
    )
    shown = command("run", *SMALL, "--scheme=loud.py", "--backend=memory", cwd=tmp_path).stdout
    assert "75.0% of downlink transmissions, scaled down to it by up to 6.02 dB" in shown
