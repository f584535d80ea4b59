"""The SINR given the estimates, against reference values and a plain implementation."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

from airlink.errors import BadInput
from tests import setups_rig
from tests.airbed.audit.rig import scheme_file
from tests.airbed.scores.rig import scored
from tests.support import gaussian, job

pytestmark = pytest.mark.usefixtures("honest_schemes", "described_here")

NAME = "uplink_estimated_rates"
ONE_ANTENNA = {"network.ue_antennas": 1}
# It shows what was sounded and heard. Its pilots have powers of their own, and its V and x are arbitrary.
SHOWING = """
class BS(BaseStation):
    def start(self, heard):
        self.trace("Y", heard.Y["sounding"])
        self.V = self.correlate(heard.Y["sounding"]) + 1e-6 * self.random(self.W.shape[1:], "V")

class UE(UserEquipment):
    def prepare(self):
        self.x = at_power(self.random(self.v.shape[1:], "x"), self.power / (1 + self.index))

    def sounding(self, phase):
        X = super().sounding(phase) / np.sqrt(1 + self.index % 3)
        if self.N > 1:
            first = sum(self.setup.ue_antennas[: self.index])
            X = X * 0 + 0.1 * herm(self.antenna_pilots[:, :, first : first + self.N])
        self.trace("X", X)
        return X

SCHEME = Scheme(name="showing", bs=BS, ue=UE, iteration=(DL,), streams=True, reuse=True)
"""


def plainly(state, R, X, Y, noise):
    """One drop, by loops: the textbook's estimate of vec(H_b) from vec(Y_b), and the stacked SINR."""
    V, x, owner = state
    estimates, errors = [], []
    for R_b, Y_b in zip(R, Y, strict=True):
        M = len(Y_b)
        prior = block_diag(*(R_bk[:M, :M] for R_bk, X_k in zip(R_b, X, strict=True) for _ in X_k))
        A = np.kron(np.vstack(X).T, np.eye(M))
        gain = prior @ A.conj().T @ np.linalg.inv(A @ prior @ A.conj().T + noise * np.eye(len(A)))
        estimates.append(gain @ Y_b.T.ravel())
        errors.append(prior - gain @ A @ prior)
    starts = np.cumsum([0, *map(len, X)])
    h, C = [], 0
    for x_j, k in zip(x, owner, strict=True):
        row = np.zeros(starts[-1], complex)
        row[starts[k] : starts[k + 1]] = x_j[: len(X[k])]
        pickers = [np.kron(row, np.eye(len(Y_b))) for Y_b in Y]
        h.append(np.concatenate([T @ one for T, one in zip(pickers, estimates, strict=True)]))
        C = C + block_diag(*(T @ one @ T.conj().T for T, one in zip(pickers, errors, strict=True)))
    rates = np.zeros(len(X))
    for s, k in enumerate(owner):
        v = np.concatenate([V_b[: len(Y_b), s] for V_b, Y_b in zip(V, Y, strict=True)])
        heard = [abs(v.conj() @ h_j) ** 2 for h_j in h]
        rest = sum(heard) - heard[s] + (v.conj() @ C @ v).real + noise * (v.conj() @ v).real
        rates[k] += np.log2(1 + heard[s] / rest)
    return rates


@pytest.mark.parametrize(
    "sets",
    [
        ONE_ANTENNA | {"given": True},
        ONE_ANTENNA | {"training.pilots": "random", "training.pilot_length": 2},
        {
            "network.ue_antennas": [2, 3, 1],
            "network.ue_streams": [2, 1, 1],
            "network.bs_antennas": [1, 2, 3, 4],
        },
    ],
    ids=["supplied, reused pilots", "random pilots", "unequal arrays"],
)
def test_it_is_that_of_a_plain_implementation_in_every_drop(tmp_path, sets):
    sets = sets | {"channel.realisations": 2, "run.save_state": True}
    if given := sets.pop("given", False):
        sets = setups_rig.keys_for(setups_rig.saved(tmp_path, setups_rig.CLUSTERED), sets)
    result = scored(tmp_path, "estimated", sets, scheme=scheme_file(tmp_path, SHOWING), drops=4, batch=4)
    state, network = result.state, result.scenario.network
    R = setups_rig.R.repeat(2, axis=0) if given else state.gain[..., None, None] * np.eye(4)
    owner = np.repeat(np.arange(network.ues), network.each("ue_streams"))
    for d in range(4):
        X = [result.traces[f"ue-{k}"]["X"][d, 0] for k in range(network.ues)]
        Y = [result.traces[f"bs-{b}"]["Y"][d, 0] for b in range(network.bs)]
        due = plainly((state.V[d], state.x[d], owner), R[d], X, Y, 10**-12.5)
        np.testing.assert_allclose(result.scores[NAME][d], due, rtol=1e-5)


@pytest.mark.parametrize("phase", ["random", "known"])
def test_it_agrees_with_a_simulation_that_shares_no_draw(tmp_path, phase):
    """Maximum ratio in Rician fading, with 3 BSs of one antenna, and 4 UEs on 2 pilots."""
    rng = np.random.default_rng(3)
    gain, kappa, pilot = 10 ** rng.uniform(-11.5, -9.5, (3, 4)), 2.0, np.array([0, 1, 0, 1])
    turn = np.exp(2j * np.pi * rng.random((3, 4)))
    arrays = {"gain_db": 10 * np.log10(gain), "pilot": pilot, "los": turn[..., None]}
    arrays["rician_k_db"] = np.full((3, 4), 10 * np.log10(kappa))
    sets = ONE_ANTENNA | {"network.bs_antennas": 1, "channel.realisations": 3000, "channel.los_phase": phase}
    sets = setups_rig.keys_for(setups_rig.saved(tmp_path, arrays), sets)
    result = scored(tmp_path, "estimated", sets, scheme="mr", iterations=1, batch=3000)

    n, p, noise, same = 40_000, 0.1, 10**-12.5, pilot[:, None] == pilot
    sight = np.sqrt(gain * kappa / (1 + kappa)) * turn
    mean, variance = (sight, gain / (1 + kappa)) if phase == "known" else (0, gain)
    sight = sight * (1 if phase == "known" else np.exp(2j * np.pi * rng.random((n, 3, 4))))
    h = sight + np.sqrt(gain / (1 + kappa)) * gaussian(rng, n, 3, 4)
    y = (h - mean) @ same + np.sqrt(noise / (2 * p)) * gaussian(rng, n, 3, 2)[..., pilot]
    share = variance / (variance @ same + noise / (2 * p))
    v = mean + share * y
    heard = p * np.abs(v.conj().mT @ v) ** 2
    signal = heard.diagonal(axis1=1, axis2=2)
    unknown = p * (variance * (1 - share)).sum(axis=1) + noise
    due = np.log2(1 + signal / (heard.sum(axis=2) - signal + unknown @ np.abs(v) ** 2)).mean(axis=0)
    np.testing.assert_allclose(result.scores[NAME].mean(axis=0), due, rtol=0.05)


def test_it_gives_the_reference_rates_of_partial_mmse(tmp_path):
    sets = ONE_ANTENNA | {"network.bs_antennas": 1, "channel.realisations": 3000}
    sets = setups_rig.keys_for(Path(__file__).with_name("rayleigh.npz"), sets)
    result = scored(tmp_path, "estimated", sets, scheme="p-mmse", iterations=1, batch=3000)
    np.testing.assert_allclose(
        result.scores[NAME].mean(axis=0), [0.98, 4.53, 2.97, 1.97, 1.94, 2.28], rtol=0.06
    )


def test_with_perfect_csi_it_is_the_true_rate(tmp_path):
    result = scored(tmp_path, "estimated", {"training.csi": "perfect"}, scheme="p-mmse", drops=2)
    np.testing.assert_allclose(result.scores[NAME], result.uplink_rates[:, -1], rtol=1e-5)


def test_what_no_bs_has_heard_is_not_known(tmp_path):
    faults = ["drop:bs-0..3@0,phase=sounding"]
    result = scored(tmp_path, "estimated", ONE_ANTENNA | {"training.start": "random"}, faults, iterations=5)
    assert result.uplink_sum_rate > 10
    assert not result.scores[NAME].any()


@pytest.mark.parametrize(
    ("sets", "remedy"),
    [
        ({}, "an antenna that sent no pilot"),
        ({"ofdm.subcarriers": 6}, "Remove ofdm.subcarriers"),
        ({"channel.speed_kmh": 3}, "Remove channel.speed_kmh"),
        ({"radio.evm_db": -30}, r"Remove the keys of \[radio\]"),
        ({"channel.rician_k_db": 3}, "ue_antennas = 1"),
        ({"channel.ue_correlation": 0.5}, "ue_antennas = 1"),
    ],
)
def test_it_is_refused_where_the_estimates_would_be_wrong(sets, remedy):
    with pytest.raises(BadInput, match=remedy):
        job(sets | {"score.extra": "estimated"}, scheme="p-mmse" if sets else "ota")


def test_a_supplied_line_of_sight_ties_a_ues_antennas_together_too(tmp_path):
    arrays = {"gain_db": setups_rig.GAIN_DB, "rician_k_db": setups_rig.RICIAN_DB, "los": setups_rig.LOS}
    with pytest.raises(BadInput, match="ue_antennas = 1"):
        setups_rig.job_for(setups_rig.saved(tmp_path, arrays), {"score.extra": "estimated"})


@pytest.mark.parametrize(
    ("text", "pilots", "why"),
    [
        (SHOWING.replace("self.N > 1", "False"), "orthogonal", "an antenna that sent no pilot"),
        (SHOWING, "random", "tied together by overlapping pilots"),
    ],
    ids=["unsounded", "overlapping"],
)
def test_it_fails_where_a_schemes_own_x_leaves_from_antennas_that_it_cannot_estimate(
    tmp_path, text, pilots, why
):
    result = scored(tmp_path, "estimated", {"training.pilots": pilots}, scheme=scheme_file(tmp_path, text))
    assert NAME not in result.scores
    assert why in result.summary["score_failures"][0]


def test_the_default_x_is_refused_on_pilots_that_overlap():
    with pytest.raises(BadInput, match="overlapping pilots"):
        job({"score.extra": "estimated", "training.pilots": "random"}, scheme="centralized")


def test_a_ue_whose_pilot_is_lost_has_no_rate_and_the_others_keep_theirs(tmp_path):
    result = scored(tmp_path, "estimated", faults=["drop:ue-1@0,phase=sounding"], scheme="p-mmse")
    assert (result.scores[NAME][0] > 1).tolist() == [True, False, True]


def test_it_is_refused_with_no_sounding(tmp_path):
    scheme = scheme_file(tmp_path, 'SCHEME = Scheme(name="deaf", bs=BaseStation, start=())')
    with pytest.raises(BadInput, match="no phase SOUNDING"):
        job({"score.extra": "estimated", "training.start": "random"}, scheme=scheme)
