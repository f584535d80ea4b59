"""Trains the steps and momenta of ota_learned.py for the best sum rate in its first iterations.

Run it with:  python examples/learned/train.py
It takes about two minutes, and compares the result with `ota` on drops that it has not trained on.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import airbed

SCHEME = Path(__file__).with_name("ota_learned.py")
ITERATIONS = 10
KNOTS = [0, 3, ITERATIONS - 1]  # the iterations whose values are trained; the others lie between them
TRAINING_SEED, TEST_SEED = 100, 200


def save(logarithms, path):
    step, momentum = (np.interp(range(ITERATIONS), KNOTS, row) for row in np.exp(logarithms).reshape(2, -1))
    np.savez(path, step=step, momentum=momentum)


def sum_rates(scheme, seed, drops):
    """The mean sum rate after each iteration."""
    with tempfile.TemporaryDirectory() as out:
        run = airbed.run(
            scheme=scheme, iterations=ITERATIONS, drops=drops, seed=seed, backend="memory", out=out
        )
        return run.sum_rate_curve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="how many sets of weights to try")
    parser.add_argument("--drops", type=int, default=20)
    parser.add_argument("--out", type=Path, default=SCHEME.with_name("weights.npz"))
    given = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        trial = Path(shutil.copy(SCHEME, scratch))  # a scheme reads the files that lie beside it

        def loss(logarithms):
            save(logarithms, trial.with_name("weights.npz"))
            return -sum_rates(trial, TRAINING_SEED, given.drops)[ITERATIONS // 2 :].mean()

        first = np.log([0.15, 0.15, 0.1, 0.3, 0.3, 0.3])
        simplex = np.vstack([first, first + 0.4 * np.eye(len(first))])
        options = {"maxfev": given.runs, "initial_simplex": simplex}
        best = minimize(loss, first, method="Nelder-Mead", options=options).x
        for path in (given.out, trial.with_name("weights.npz")):
            save(best, path)
        for name, scheme in (("ota", "ota"), ("ota-learned", trial)):
            curve = sum_rates(scheme, TEST_SEED, given.drops)
            print(f"{name}: {curve[5]:.1f} bps/Hz after 5 iterations, {curve[-1]:.1f} after {ITERATIONS}")


if __name__ == "__main__":
    main()
