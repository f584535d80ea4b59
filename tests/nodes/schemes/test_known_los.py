"""A known line of sight: what the air draws, what a BS is told and estimates, and the schemes' rates."""

import numpy as np
import pytest

import airbed
from airlink.errors import BadInput
from airlink.wire.messages import Welcome
from nodes.interface.context import Context
from nodes.maths import Estimator, herm, mmse_estimate, typical_estimates
from nodes.scheme import BaseStation
from tests import setups_rig
from tests.airbed.audit.rig import judge, outcomes
from tests.channel_server.rig import source_of
from tests.support import gaussian, job, run_into, same, simulate

KNOWN = {"channel.los_phase": "known"}
RICIAN = KNOWN | {"channel.rician_k_db": 5}
LSFD = {"training.options.lsfd": True}
SCHEMES = {"mr": LSFD, "lp-mmse": LSFD, "team-mmse": {}, "team-mmse-stripe": {}, "p-mmse": {}}
SNR = 0.1 / 10**-12.5  # of a link with the gain 1

# One set-up of 3 BSs with 2 antennas, and 5 UEs on 3 pilots. One link has no line of sight.
GAIN_DB = setups_rig.GAIN_DB[0] - 12
RICIAN_DB = setups_rig.changed(setups_rig.RICIAN_DB[0], (1, 2), -np.inf)
LOS = setups_rig.LOS[0, ..., :2]
PILOT = setups_rig.PILOT[0]
ARRAYS = {"gain_db": GAIN_DB, "rician_k_db": RICIAN_DB, "los": 3 * LOS, "pilot": PILOT}
# In units in which p and σ² are 1
SCATTERED = SNR * 10 ** (GAIN_DB / 10) / (1 + 10 ** (RICIAN_DB / 10))
MEAN = np.sqrt(SCATTERED * 10 ** (RICIAN_DB / 10))[..., None] * LOS


def supplied(folder, sets, arrays=ARRAYS):
    keys = KNOWN | {"network.ue_antennas": 1, "score.uplink": True} | sets
    return setups_rig.keys_for(setups_rig.saved(folder, arrays), keys)


def bs_of(plan, drops):
    context = Context.of(Welcome(plan.setup, b"shared", b"own", 1.0), drops)
    context.statistics = source_of(plan, drops).large_scale.statistics("bs-0")
    return BaseStation(context, 0, drops)


def test_a_bs_alone_is_told_the_mean_of_its_channels():
    sets = RICIAN | {"network.ue_streams": 2, "channel.realisations": 1000, "channel.gain_db": 7}
    source = source_of(job(sets, scheme="mr", bs=2, ues=2).plan, range(2000))
    H = source.at(0).reshape(2, 1000, 2, 4, 2, 2)
    los = source.large_scale.statistics("bs-1").los[::1000]
    np.testing.assert_allclose(H[:, :, 1].mean(axis=1).swapaxes(1, 2), los, rtol=0.06)
    assert source.large_scale.statistics("ue-1").los is None


def test_with_one_realisation_only_the_knowledge_differs():
    known, random = (
        source_of(job(RICIAN | {"channel.los_phase": phase}).plan, range(2, 5)).at(0)
        for phase in ("known", "random")
    )
    np.testing.assert_array_equal(known, random)


def test_a_supplied_response_keeps_its_phase(tmp_path):
    bs = bs_of(job(supplied(tmp_path, {}), scheme="mr").plan, range(1))
    np.testing.assert_allclose(bs.los[0, ..., 0] * np.sqrt(SNR), MEAN[0])


def test_set_ups_that_differ_only_in_their_drawn_phases_get_their_own_estimates(tmp_path):
    arrays = {"gain_db": np.stack([GAIN_DB] * 2), "rician_k_db": RICIAN_DB}
    keys = supplied(tmp_path, {"network.bs_antennas": 1, "channel.realisations": 2}, arrays)
    plan = job(keys, scheme="mr").plan
    whole, last = bs_of(plan, range(4)), bs_of(plan, range(3, 4))
    Y = np.zeros((4, 1, whole.tau))
    heard = type("Heard", (), {"Y": {"sounding": Y}})
    assert not np.isclose(whole.los[0], whole.los[3], atol=0).any()
    np.testing.assert_allclose(whole.estimate_channels(heard)[3], last.estimate_channels(heard)[3])


@pytest.mark.parametrize("jointly", [False, True])
def test_the_estimate_is_the_mean_given_the_whole_block(jointly):
    rng = np.random.default_rng(3)
    K, M, noise = 4, 3, 0.3
    P = gaussian(rng, 1, 2, K) if jointly else np.array([[[1, 1, 1, 1], [1, -1, 1, -1]]], complex)
    L, mean, Y = gaussian(rng, K, M, M), gaussian(rng, K, M), gaussian(rng, 5, M, 2)
    power = rng.random(K)
    A = np.kron(P[0].conj() * np.sqrt(power), np.eye(M))  # from the stacked h to the stacked columns of Y
    prior = np.einsum("kj,kmn->kmjn", np.eye(K), L @ herm(L)).reshape(K * M, K * M)
    error = np.linalg.inv(np.linalg.inv(prior) + herm(A) @ A / noise)
    due = error @ (herm(A) @ Y.mT.reshape(5, -1).T / noise + np.linalg.solve(prior, mean.reshape(-1, 1)))
    R = L @ herm(L) + mean[:, :, None] * mean[:, None].conj()
    h, C = mmse_estimate(Y, P, R[None], power, noise, [3, 1], jointly, mean=mean.T[None])
    np.testing.assert_allclose(h, due.T.reshape(5, K, M).mT[:, :, [3, 1]], atol=1e-8)
    np.testing.assert_allclose(C[0], np.einsum("kmkn->kmn", error.reshape(K, M, K, M))[[3, 1]], atol=1e-8)


@pytest.mark.parametrize(
    "sets",
    [
        {"training.pilots": "reuse", "training.pilot_length": 2},
        {"network.ue_streams": 2, "channel.ue_correlation": 0.6},
    ],
)
def test_the_airs_errors_and_the_samples_have_the_stated_moments(sets):
    D = 3000
    sets = sets | RICIAN | {"channel.realisations": D, "channel.bs_correlation": 0.5, "channel.gain_db": -10}
    ready = job(sets | {"network.bs_antennas": 2}, scheme="mr", bs=1)
    bs = bs_of(ready.plan, range(D))
    H = source_of(ready.plan, range(D)).at(0).reshape(D, 2, 3, 2)[..., : max(bs.setup.streams)]
    H = H.reshape(D, 2, -1)
    Z = gaussian(np.random.default_rng(1), D, 2, bs.tau)
    Y = H * np.sqrt(bs.sounding_powers) @ herm(bs.P) + Z * np.sqrt(bs.noise / np.mean(abs(Z) ** 2))
    estimates = bs.estimate_channels(type("Heard", (), {"Y": {"sounding": Y}}))
    sampled, sampled_estimates = (one[0] for one in bs.sample_channels(D))
    C = bs.error_covariance[0]
    size = C[:, :1, :1].real
    for errors in (H - estimates, sampled - sampled_estimates):
        np.testing.assert_allclose(errors.T @ herm(errors.T) / D / size, C / size, atol=0.07)

    fading = bs.fading_in(0)
    estimator = Estimator(
        bs.P[:1], fading.R[None], bs.sounding_powers, bs.noise, slice(None), mean=fading.mean
    )
    typical = typical_estimates(estimator, fading, bs.pilot[0].repeat(bs.setup.streams))
    size = np.sqrt(fading.R[:, 0, 0].real)
    true = (estimates / size).reshape(D, -1)
    for drawn in (sampled_estimates, typical):
        flat = (drawn / size).reshape(len(drawn), -1)
        np.testing.assert_allclose(flat.mean(axis=0), true.mean(axis=0), atol=0.07)
        np.testing.assert_allclose(herm(flat) @ flat / len(flat), herm(true) @ true / D, atol=0.1)


def plain_draws(samples):
    """h and the phase-aware ĥ, each [sample, bs, M, ue], and the errors' variances [bs, ue]."""
    rng = np.random.default_rng(11)

    def normal(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    g = normal(samples, 3, 2, 5) * np.sqrt(SCATTERED)[:, None]
    sharing = (PILOT[:, None] == PILOT).astype(float)
    beyond_mean = np.sqrt(3) * g @ sharing + normal(samples, 3, 2, 3)[..., PILOT]
    share = np.sqrt(3) * SCATTERED / (3 * SCATTERED @ sharing + 1)
    return MEAN.mT + g, MEAN.mT + share[:, None] * beyond_mean, SCATTERED * (1 - np.sqrt(3) * share)


def plain_bound(V, h, lsfd=False):
    """Each UE's use-and-then-forget rate."""
    rates = []
    for k in range(5):
        g = np.einsum("sbm,sbmi->sbi", V[..., k].conj(), h)
        m = g[..., k].mean(axis=0)
        noise = (abs(V[..., k]) ** 2).sum(axis=2).mean(axis=0)
        Z = np.einsum("sbi,sci->bc", g, g.conj()) / len(g) - np.outer(m, m.conj()) + np.diag(noise)
        a = np.linalg.solve(Z, m) if lsfd else np.ones(3)
        rates.append(np.log2(1 + abs(np.vdot(a, m)) ** 2 / np.vdot(a, Z @ a).real))
    return rates


def plain_combiners(scheme, estimates, errors):
    if scheme == "mr":
        return estimates
    if scheme == "p-mmse":
        H = estimates.reshape(-1, 6, 5)
        return np.linalg.solve(H @ herm(H) + np.diag(errors.sum(axis=1).repeat(2) + 1), H).reshape(
            -1, 3, 2, 5
        )
    loading = (errors.sum(axis=1) + 1)[:, None, None] * np.eye(2)
    F = np.linalg.solve(estimates @ herm(estimates) + loading, estimates)
    Q = herm(estimates) @ F
    eye = np.eye(5)
    if scheme == "lp-mmse":
        return F
    if scheme == "team-mmse":  # Z_b + Σ_{j≠b} E[Q_j] Z_j = I, as one system
        system = np.block([[eye if j == b else Q[:, j].mean(axis=0) for j in range(3)] for b in range(3)])
        return F @ np.linalg.solve(system, np.tile(eye, (3, 1))).reshape(3, 5, 5)
    Pi, U = 0 * eye, {}
    for b in (2, 1, 0):
        U[b] = np.linalg.solve(eye - Pi @ Q[:, b], eye - Pi)
        QU = (Q[:, b] @ U[b]).mean(axis=0)
        Pi = QU + Pi @ (eye - QU)
    S = eye
    for b in range(3):
        F[:, b] = F[:, b] @ U[b] @ S
        S = (eye - Q[:, b] @ U[b]) @ S
    return F


@pytest.mark.parametrize(("scheme", "sets"), [("mr", {}), *SCHEMES.items()])
def test_the_hardening_bound_is_that_of_a_plain_simulation(tmp_path, scheme, sets):
    keys = sets | {"channel.realisations": 2500, "run.batch": 2500, "training.clusters": "all"}
    run_into(tmp_path / "run", supplied(tmp_path, keys), scheme=scheme, iterations=1)
    h, estimates, errors = plain_draws(6000)
    due = plain_bound(plain_combiners(scheme, estimates, errors), h, lsfd=bool(sets))
    np.testing.assert_allclose(airbed.load(tmp_path / "run").uplink_hardening_rates[0], due, atol=0.07)


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        ("mr", {"training.pilots": "reuse", "training.pilot_length": 2}),
        ("lp-mmse", {}),
        ("mr", {"network.ue_streams": 2, "training.pilots": "random", "training.pilot_length": 3}),
    ],
)
def test_normalising_on_average_spends_the_power(tmp_path, scheme, sets):
    sets = sets | RICIAN | {"training.options.normalise": "average", "channel.realisations": 400}
    run_into(tmp_path, sets, scheme=scheme, bs=1, iterations=1, save_state=True)
    W = airbed.load(tmp_path).state.W
    assert (abs(W) ** 2).sum(axis=(1, 2, 3)).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("scheme", ["mr", "p-mmse"])
def test_a_pure_line_of_sight_needs_no_sounding(scheme):
    sets = KNOWN | {"channel.rician_k_db": 100, "score.uplink": True, "channel.gain_db": -20}
    noisy, exact = (
        simulate(sets | {"training.csi": csi}, scheme=scheme, iterations=1).arrays["uplink_rates"]
        for csi in (None, "perfect")
    )
    np.testing.assert_allclose(noisy, exact, rtol=1e-3)


def test_batches_and_back_ends_agree(tmp_path):
    sets = RICIAN | {"channel.realisations": 3, "score.uplink": True}
    for name, flags in {"memory": {"batch": 6}, "processes": {"batch": 2}}.items():
        run_into(tmp_path / name, sets, scheme="lp-mmse", bs=2, drops=6, iterations=1, backend=name, **flags)
    for name, array in airbed.load(tmp_path / "memory").scores.items():
        same(airbed.load(tmp_path / "processes").scores[name], array)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.system)


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        ("lp-mmse", {"training.pilots": "reuse", "training.pilot_length": 2}),
        slow("mr", {"network.bs_antennas": 1}),
        slow("mr", {"network.bs_antennas": 8, "channel.rician_k_db": 100}),
        slow("lp-mmse", {"network.ue_streams": [2, 1, 1], "channel.ue_correlation": 0.7}),
        slow("team-mmse", {"training.pilots": "random", "network.bs_antennas": 8}),
        slow("team-mmse", {"channel.angular_spread_deg": 15}),
        slow("team-mmse", {"channel.rician_k_db": 100}),
    ],
)
def test_plans_are_passed_blind_and_fair(tmp_path, scheme, sets):
    sets = RICIAN | SCHEMES[scheme] | {"score.uplink": True, "channel.realisations": 2} | sets
    verdict = judge(tmp_path, sets, scheme=scheme, bs=2, ues=3, drops=2, iterations=1, fair=True)
    assert outcomes(verdict) == ("yes", "yes", "yes")


def test_samples_turn_with_lines_of_sight_that_are_orthogonal():
    """No covariance then says how the phase of one lies to that of another."""
    plan = job(RICIAN, scheme="mr", bs=1).plan
    U = np.linalg.qr(gaussian(np.random.default_rng(2), 4, 4))[0]
    products = []
    for turn in (np.eye(4), U):
        bs = bs_of(plan, range(1))
        told = bs._batch_context.statistics
        told.los = 1e-5 * turn.T[None, :3, :, None].astype(complex)
        told.R = told.los @ herm(told.los) + 1e-10 * np.eye(4)
        h, estimates = bs.sample_channels(5)
        products.append(1e10 * herm(estimates) @ h)
    np.testing.assert_allclose(*products, atol=1e-8)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        ({"channel.speed_kmh": 5}, "gauss-markov"),
        ({"ofdm.subcarriers": 4}, "Remove channel.los_phase or ofdm.subcarriers"),
    ],
)
def test_a_phase_that_would_turn_is_refused(sets, words):
    with pytest.raises(BadInput, match=words):
        job(RICIAN | sets, scheme="mr")


def test_a_channel_file_is_refused(tmp_path):
    np.save(tmp_path / "H.npy", gaussian(np.random.default_rng(1), 2, 4, 3, 4, 2))
    with pytest.raises(BadInput, match=r"channel\.los_phase is for the built-in model"):
        job(KNOWN | {"channel.file": str(tmp_path / "H.npy")})


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        ("mr", {"channel.speed_kmh": 300, "channel.motion": "gauss-markov"}),
        ("mr", {"ofdm.subcarriers": 3, "ofdm.delay_spread_ns": 300, "network.bs": 1}),
        ("ota", {"ofdm.subcarriers": 3}),
    ],
)
def test_the_phase_stays_where_it_is_not_refused(scheme, sets):
    sets = sets | KNOWN | {"channel.rician_k_db": 100, "channel.realisations": 2}
    source = source_of(job(sets, scheme=scheme).plan, range(2))
    H = source.at(3)[:, :, :4, ::2]
    middle = H.shape[1] // 2 if scheme == "ota" else slice(None)
    np.testing.assert_allclose(H[:, middle] / source.large_scale.lines_of_sight(0)[0, ..., 0].T, 1, atol=1e-3)


def test_without_a_line_of_sight_the_key_changes_nothing():
    known = job(KNOWN, scheme="team-mmse")
    assert "channel.los_phase has no effect: no link has a line of sight." in known.warnings
    assert known.plan.setup == job(scheme="team-mmse").plan.setup
