"""LSFD, `p-mmse` and team MMSE, against their formulas and published values."""

import numpy as np
import pytest

import airbed
from airlink.errors import BadInput
from airlink.wire.messages import Welcome
from nodes.interface.context import Context
from nodes.schemes import lp_mmse
from nodes.schemes.parts.clusters import clusters
from tests import setups_rig
from tests.airbed.audit.rig import judge, outcomes, reasons
from tests.channel_server.rig import medium_for
from tests.support import job, run_into, same

UPLINK = {"score.uplink": True}
LSFD = {"training.options.lsfd": True}
SCHEMES = {"mr": LSFD, "lp-mmse": LSFD, "team-mmse": {}, "team-mmse-stripe": {}, "p-mmse": {}}
RICIAN = {"channel.rician_k_db": 15, "channel.ue_correlation": 0.7}
REUSE = {
    "network.layout": "random",
    "network.area_m": 400,
    "network.bs_antennas": [2, 3, 2, 4, 2],
    "channel.angular_spread_deg": 15,
    "training.pilots": "reuse",
    "training.pilot_length": 3,
}
# Miretti, Björnson and Gesbert's stripe: 30 BSs on a ring of 60 m, and 7 UEs inside it.
RING = {
    "network.bs_positions": [[60 * np.cos(a), 60 * np.sin(a)] for a in (np.arange(30) * np.pi / 15).tolist()],
    "network.ue_positions": [
        *([-5.127, -39.574], [-25.001, -7.03], [9.29, -4.015], [2.584, -5.886]),
        *([45.084, 0.776], [29.845, -37.298], [38.08, 8.157]),
    ],
    "network.bs_antennas": 2,
    "network.ue_antennas": 1,
    "network.ue_power_dbm": 11.55,
    "network.bs_noise_dbm": -94,
    "channel.realisations": 400,
    "training.csi": "perfect",
}


def result_of(folder, scheme, sets=None, faults=(), **flags):
    run_into(
        folder, UPLINK | SCHEMES[scheme] | (sets or {}), faults, scheme=scheme, **{"iterations": 1} | flags
    )
    return airbed.load(folder)


@pytest.mark.parametrize(
    ("scheme", "due"), [("team-mmse", 4.62), ("team-mmse-stripe", 8.85), ("p-mmse", 10.54)]
)
def test_the_ring_has_its_rates(tmp_path, scheme, due):
    rates = result_of(tmp_path, scheme, RING, bs=30, ues=7).uplink_hardening_rates
    assert rates.mean() == pytest.approx(due, rel=0.02)


def closed_form_of_mr(R, pilot, serves, lsfd):
    """Each UE's use-and-then-forget rate, for R [bs, ue, M, M] in units in which p and σ² are 1."""
    tau = pilot.max() + 1
    rates = []
    for k, own in enumerate(R[serves[:, k]] for k in range(len(pilot))):
        shared = pilot == pilot[k]
        Psi = tau * own[:, shared].sum(axis=1) + np.eye(R.shape[-1])
        filters = tau * own[:, k] @ np.linalg.inv(Psi)
        known = filters @ own[:, k]  # the covariance of ĥ_bk
        means = np.einsum("bmn,binm->bi", filters.conj().mT, own) * shared  # E[ĥ_bkᴴ h_bi]
        spread = np.einsum("bmn,binm->b", known, own).real + np.linalg.trace(known).real
        others = np.delete(means, k, axis=1)
        Z = others @ others.conj().T + np.diag(spread)
        a = np.linalg.solve(Z, means[:, k]) if lsfd else np.ones(len(own))
        rates.append(np.log2(1 + abs(np.vdot(a, means[:, k])) ** 2 / np.vdot(a, Z @ a).real))
    return rates


@pytest.mark.parametrize("lsfd", [False, True])
def test_mr_matches_its_closed_form_ue_by_ue_on_supplied_setups(tmp_path, lsfd):
    sets = {"channel.realisations": 4000, "network.ue_antennas": 1, "training.options.lsfd": lsfd}
    keys = setups_rig.keys_for(setups_rig.saved(tmp_path, setups_rig.CLUSTERED), sets)
    result = result_of(tmp_path / "run", "mr", keys | {"run.batch": 2000})
    setups = zip(setups_rig.R * 0.1 / 10**-12.5, setups_rig.PILOT, setups_rig.SERVES, strict=True)
    due = [closed_form_of_mr(*setup, lsfd) for setup in setups]
    np.testing.assert_allclose(result.uplink_hardening_rates, due, atol=0.05)


@pytest.mark.parametrize(
    "sets",
    [
        {"training.pilots": "reuse", "training.pilot_length": 2, "network.ue_antennas": 1},
        {"training.pilots": "random", "training.pilot_length": 3},
        {"network.ue_streams": 2},
        RICIAN,
    ],
)
def test_lsfds_moments_are_those_of_many_sample_channels(sets):
    weak = {"channel.angular_spread_deg": 15, "network.ue_power_dbm": 0}  # so that the errors matter
    plan = job(UPLINK | LSFD | weak | sets, scheme="lp-mmse", bs=1, ues=4).plan
    context = Context.of(Welcome(plan.setup, b"shared", b"own", 1.0), range(1))
    context.statistics = medium_for(plan, range(1)).source.large_scale.statistics("bs-0")
    context.statistics.serves = np.array([[False, True, False, True]])
    context.plan = {"lsfd-neighbours": {"cpu": np.arange(sum(plan.setup.streams))[None]}}
    bs = lp_mmse.BS(context, 0, range(1))
    sent = bs.backhaul("lsfd-moments", None)["cpu"]

    cluster = next(clusters(bs))
    h, estimates = (samples[0] for samples in bs.sample_channels(20_000, "reference"))
    v = lp_mmse.directions(estimates[:, :, cluster.columns], cluster)
    g = v.conj().mT @ h * np.sqrt(bs.sounding_powers)
    assert np.all(abs(sent["mean"][0] - g.mean(axis=0)) < 0.15 * g.std(axis=0))
    np.testing.assert_allclose(sent["variance"][0], g.var(axis=0), rtol=0.2)
    noise = plan.setup.bs_noise * (abs(v) ** 2).sum(axis=1).mean(axis=0)
    np.testing.assert_allclose(sent["noise"][0], noise, rtol=0.1)


def test_with_exact_channels_p_mmse_reaches_the_best_sinr_of_any_combiner(tmp_path):
    result = result_of(tmp_path, "p-mmse", {"training.csi": "perfect"}, save_state=True)
    H = result.state.H[0, ..., 0].transpose(0, 2, 1).reshape(16, 3) * np.sqrt(0.1 / 10**-12.5)
    mse = np.linalg.inv(np.eye(3) + H.conj().T @ H).diagonal().real
    np.testing.assert_allclose(result.uplink_rates[0, -1], -np.log2(mse), atol=1e-7)


@pytest.mark.parametrize("scheme", ["team-mmse-stripe", "p-mmse"])
def test_the_downlink_has_the_combiners_directions_and_the_busiest_bs_at_its_limit(tmp_path, scheme):
    state = result_of(tmp_path, scheme, REUSE, bs=5, ues=6, save_state=True).state
    W, V = (array[0].reshape(-1, 6) for array in (state.W, state.V))
    same(W / np.linalg.norm(W, axis=0), V / np.linalg.norm(V, axis=0))
    same((np.abs(state.W) ** 2).sum(axis=(2, 3)).max(), 1)
    assert scheme != "p-mmse" or (state.V[0].any(axis=1) == state.serves[0]).all()


def test_on_orthogonal_pilots_team_mmse_is_lp_mmse_with_lsfd(tmp_path):
    """Z_b is diagonal then, so the two differ only in how they find the weights."""
    team, lsfd = (
        result_of(tmp_path / scheme, scheme, {"channel.realisations": 150}, ues=6).uplink_hardening_rates
        for scheme in ("team-mmse", "lp-mmse")
    )
    np.testing.assert_allclose(team, lsfd, rtol=0.03)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.system
def test_real_processes_in_other_batches_give_the_same_numbers_under_faults(tmp_path, scheme):
    sets = REUSE | {"channel.realisations": 3}
    size = {"bs": 5, "ues": 4, "drops": 6, "iterations": 2, "faults": ["kill:bs-1@0", "restart:bs-3@1"]}
    memory = result_of(tmp_path / "memory", scheme, sets, **size)
    real = result_of(tmp_path / "real", scheme, sets, backend="processes", batch=2, **size)
    assert memory.bill == real.bill and memory.uplink_rates[:, 0].sum() > 10
    for name, array in memory.scores.items():
        same(real.scores[name], array)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.system
def test_only_a_scheme_that_passes_fading_on_needs_a_backhaul_to_be_allowed(tmp_path, scheme):
    sets = UPLINK | SCHEMES[scheme] | {"channel.realisations": 2, "channel.angular_spread_deg": 15}
    verdict = judge(tmp_path / "plain", sets, scheme=scheme, fair=True, drops=4)
    if scheme in ("team-mmse-stripe", "p-mmse"):
        assert "backhaul.allowed = true" in reasons(verdict, "passed")
        verdict = judge(tmp_path / "allowed", sets | {"backhaul.allowed": True}, scheme=scheme, fair=True)
        assert verdict.passed and verdict.fair and verdict.bill.backhaul_bytes
    else:
        assert outcomes(verdict) == ("yes", "yes", "yes") and not verdict.bill.backhaul_bytes
    assert verdict.bill.planning_bytes


@pytest.mark.parametrize("scheme", ["team-mmse-stripe", "p-mmse"])
def test_a_bs_that_is_dead_from_the_start_is_planned_around(tmp_path, scheme):
    sets = {"channel.realisations": 40, "training.csi": "perfect"}
    before, after = (
        result_of(
            tmp_path / str(when), scheme, sets, [f"kill:bs-1@{when}"], ues=6
        ).uplink_hardening_rates.sum()
        for when in (0, 1)
    )
    assert before > after


@pytest.mark.parametrize(("scheme", "phase"), [("lp-mmse", "lsfd-weights"), ("team-mmse", "weights")])
def test_a_bs_whose_plan_is_lost_adds_nothing_to_the_uplink(tmp_path, scheme, phase):
    V = result_of(tmp_path, scheme, faults=[f"drop:bs-1@0,phase={phase}"], save_state=True).state.V
    assert V[0].any(axis=(1, 2)).tolist() == [True, False, True, True]


@pytest.mark.system
def test_lsfds_traffic_for_each_bs_grows_with_the_neighbourhood_and_not_with_the_network(tmp_path):
    each = []
    for bs in (50, 200):
        sets = REUSE | {
            "network.area_m": 100 * bs**0.5,
            "network.bs_antennas": 1,
            "network.wrap_around": True,
        }
        sets |= {"network.ue_antennas": 1, "channel.angular_spread_deg": None, "training.pilot_length": 2}
        each.append(result_of(tmp_path / str(bs), "mr", sets, bs=bs, ues=bs // 2).bill["planning_bytes"] / bs)
    assert each[1] < 1.3 * each[0]


def test_team_mmse_refuses_a_plan_that_no_message_holds():
    with pytest.raises(BadInput, match="lp-mmse with the option lsfd"):
        job(scheme="team-mmse", bs=200, ues=150)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_joint_estimate_that_is_too_large_is_refused(scheme):
    with pytest.raises(BadInput, match="1,280 equations"):
        job({"training.pilots": "random", "network.bs_antennas": 64}, scheme=scheme, ues=20)


def test_an_snr_that_rounding_would_spoil_is_refused_and_the_highest_allowed_keeps_its_rate(tmp_path):
    """20 dBm over −95 dBm of noise have 47.8 dB at 10 m. Where noise limits, 10 dB more give log₂ 10."""
    with pytest.raises(BadInput, match=r"128 dB.*bs_noise_dbm by 8"):
        job({"channel.gain_db": 80}, scheme="team-mmse")
    low, high = (
        result_of(tmp_path / str(gain), "team-mmse", {"channel.gain_db": gain}).uplink_rates
        for gain in (62, 72)
    )
    np.testing.assert_allclose(high - low, np.log2(10), atol=0.05)


def test_lsfd_on_rician_fading_has_its_closed_form(tmp_path):
    """One UE and exact channels: g_b = |h_b|², whose variance falls with the K-factor."""
    snr = np.array([30.0, 30.0, 3.0])
    factor = np.array([100.0, 1e-3, 10.0])
    arrays = {"gain_db": 10 * np.log10(snr) - 115, "rician_k_db": 10 * np.log10(factor)}
    path = setups_rig.saved(tmp_path, {name: array.reshape(1, 3, 1) for name, array in arrays.items()})
    sets = {"channel.realisations": 2000, "training.csi": "perfect", "run.batch": 2000}
    sets |= {"network.bs_antennas": 1, "network.ue_antennas": 1}
    result = result_of(tmp_path / "run", "mr", setups_rig.keys_for(path, sets))
    variance = snr**2 * (1 + 2 * factor) / (1 + factor) ** 2
    due = np.log2(1 + np.sum(snr**2 / (variance + snr)))  # 4.5; weights for Rayleigh fading give 2.5
    assert result.uplink_hardening_rates[0, 0] == pytest.approx(due, abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        ("lp-mmse", {"network.bs_antennas": 1, "network.ues": 1}),
        ("lp-mmse", {"network.ue_streams": 2}),
        ("mr", {"network.ue_streams": 2, "training.pilots": "random", "training.pilot_length": 3}),
    ],
)
def test_normalising_on_average_spends_the_power_on_rician_fading(tmp_path, scheme, sets):
    sets = sets | RICIAN | {"training.options.normalise": "average", "training.options.lsfd": False}
    sets |= {"channel.realisations": 500, "channel.gain_db": 20}
    W = result_of(tmp_path, scheme, sets, bs=1, save_state=True).state.W
    assert (abs(W) ** 2).sum(axis=(1, 2, 3)).mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        ("lp-mmse", {"training.options.normalise": "average", "network.ue_streams": [2, 1]}),
        pytest.param("team-mmse", {"training.pilots": "random"}, marks=pytest.mark.system),
        pytest.param("mr", {"network.bs_antennas": 1}, marks=pytest.mark.system),
        pytest.param("team-mmse", {"channel.rician_k_db": 100}, marks=pytest.mark.system),
    ],
)
def test_plans_on_rician_fading_are_blind(tmp_path, scheme, sets):
    verdict = judge(tmp_path, UPLINK | SCHEMES[scheme] | RICIAN | sets, scheme=scheme, bs=2, iterations=1)
    assert outcomes(verdict)[:2] == ("yes", "yes")
