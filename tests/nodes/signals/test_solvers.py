import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.maths import combiner, energy, herm, solve_bounded, solve_joint
from tests.support import gaussian


def least_squares_by_cvxpy(Y, T, antennas, power):
    W = cp.Variable((len(Y), T.shape[1]), complex=True)
    ends = np.cumsum(antennas)
    limits = [
        cp.norm(W[end - M : end], "fro") <= np.sqrt(power) for M, end in zip(antennas, ends, strict=True)
    ]
    cp.Problem(cp.Minimize(cp.sum_squares(Y.conj().T @ W - T)), limits).solve(solver=cp.CLARABEL)
    return W.value


@pytest.mark.parametrize("power", [0.05, 1.0, 100.0])
@pytest.mark.parametrize("rank", [2, 7])
def test_a_bs_step_reaches_the_optimum_of_a_convex_solver(power, rank):
    rng = np.random.default_rng(rank)
    Y = gaussian(rng, 1, 4, rank)
    T = gaussian(rng, 1, rank, 3)
    W = solve_bounded(Y @ herm(Y), Y @ T, power)
    theirs = least_squares_by_cvxpy(Y[0], T[0], (4,), power)
    assert energy(W) <= power * (1 + 1e-12)
    np.testing.assert_allclose(herm(Y) @ W, herm(Y) @ theirs[None], atol=2e-4)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(-25, 10), st.floats(-2, 2), st.floats(-3, 3))
def test_the_dual_is_exact_at_any_scale_and_for_an_indefinite_matrix(seed, M, decade, shift, log_power):
    rng = np.random.default_rng(seed)
    scale = 10.0**decade
    power = 10**log_power
    Y = gaussian(rng, 1, M, M + 1)
    A = (Y @ herm(Y) + shift * np.eye(M))[0]
    R = gaussian(rng, M, 3)
    W = solve_bounded(scale * A[None], scale * R[None], power)[0]
    dual = np.vdot(W, R - A @ W).real / np.vdot(W, W).real
    np.testing.assert_allclose(A @ W + dual * W, R, atol=1e-8)
    assert dual >= max(0, -np.linalg.eigvalsh(A)[0]) - 1e-9
    used = np.vdot(W, W).real / power
    assert used <= 1 + 1e-10
    assert dual < 1e-9 or used > 1 - 1e-10


def test_a_singular_matrix_gives_the_least_power_solution():
    Y = gaussian(np.random.default_rng(0), 20, 6, 2) * 1e-5
    W = solve_bounded(Y @ herm(Y), Y, 1e20)
    np.testing.assert_allclose(W, herm(np.linalg.pinv(Y)), rtol=1e-6)


def test_hearing_nothing_gives_zero():
    nothing = np.zeros((2, 4, 4), complex)
    assert not solve_bounded(nothing, nothing, 1.0).any()
    assert not solve_bounded(nothing - np.eye(4), nothing, 1.0).any()
    assert not solve_joint(nothing, nothing + 1, (2, 2), 1.0)[0].any()
    assert not combiner(nothing, np.ones((1, 4, 1), complex)).any()


@pytest.mark.parametrize(("antennas", "rank"), [((2, 3, 1, 2), 5), ((2, 1), 6)])
@pytest.mark.parametrize("power", [0.02, 0.5])
def test_the_centralized_step_reaches_the_optimum_of_a_convex_solver(antennas, rank, power):
    rng = np.random.default_rng(3)
    Y = gaussian(rng, 1, sum(antennas), rank)
    T = gaussian(rng, 1, rank, 4)
    Y[:, :2] *= 6  # a strong BS, whose limit need not bind
    W, _ = solve_joint(Y, T, antennas, power, steps=3000, tolerance=1e-10)
    theirs = least_squares_by_cvxpy(Y[0], T[0], antennas, power)
    assert max(energy(part)[0] for part in np.split(W, np.cumsum(antennas)[:-1], axis=1)) <= power * (
        1 + 1e-12
    )
    np.testing.assert_allclose(herm(Y) @ W, herm(Y) @ theirs[None], atol=5e-4)


def test_weighted_sum_mse_never_rises_under_exact_alternating_steps():
    rng = np.random.default_rng(5)
    K = 4
    noise = 0.05
    H = gaussian(rng, K, 1, 6, 2)
    weights = np.array([1, 2, 0.5, 3])
    unit = np.eye(K, dtype=complex)
    W = gaussian(rng, 1, 6, K) / 10
    root = np.sqrt(weights)
    history = []

    def mse():
        errors = [energy(herm(H[k] @ v[k]) @ W - unit[k]) + noise * energy(v[k]) for k in range(K)]
        return float(weights @ np.concatenate(errors))

    for _ in range(12):
        v = [combiner(herm(H[k]) @ W, unit[:, k, None], noise / K) for k in range(K)]
        history.append(mse())
        h = np.concatenate([H[k] @ v[k] for k in range(K)], axis=2)
        W, _ = solve_joint(h * root, unit * root, (2, 2, 2), 0.3, steps=2000, tolerance=1e-12)
        history.append(mse())
    assert np.all(np.diff(history) < 1e-9)
    assert history[-1] < history[0] / 3
