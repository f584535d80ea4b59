"""The benchmark for sum rate: `centralized`, with each stream reweighted by its inverse MSE.

The method is that of Shi, Razaviyayn, Luo and He (IEEE Trans. Signal Process., 2011), here under a limit per
BS. It finds a local optimum of the weighted sum rate, so it is a benchmark and no bound.
"""

from dataclasses import replace

import numpy as np

from nodes.maths import herm, ratio, row_energy, solve_joint, solve_loaded
from nodes.scheme import Complex, Flags, Real

from . import centralized

DUAL_STEPS = 30  # per alternation; the duals carry over
BALANCING_STEPS = 20  # of the start
EXTRA_NOISE_DB = 25
COOLING = 0.7  # the share of a pass that it takes to come down to the true noise


class CPU(centralized.CPU):
    def design(self, H: list[Complex], M: tuple[int, ...]) -> Complex:
        # At high SNR an alternation barely moves, and never gives up a stream that costs more than it
        # brings. So one pass assumes extra noise at first, and another starts without such streams.
        modes = [np.linalg.eigh(herm(H_k) @ H_k)[1][:, :, ::-1] for H_k in H]
        strongest = [H_k @ V[:, :, :S] for H_k, V, S in zip(H, modes, self.setup.streams, strict=True)]
        h = np.concatenate(strongest, axis=2) * np.sqrt(self.weights)
        every = self.zero_forcing(h, M)
        chosen = self.zero_forcing(h * self.worthwhile(h, M)[:, None], M)
        found = [chosen, self.alternate(H, M, chosen, 0), self.alternate(H, M, every, EXTRA_NOISE_DB)]
        best: Complex = np.array(found)[np.argmax([self.rate(H, W) for W in found], 0), range(self.drops)]
        return best

    def alternate(self, H: list[Complex], M: tuple[int, ...], W: Complex, extra_db: float) -> Complex:
        """The weighted MMSE iteration: combiners, weights ω/mse, precoders, and again."""
        setup = self.setup
        duals = None
        alternations = max(1, int(setup.options["alternations"]))
        for n in range(alternations):
            noise = setup.ue_noise * 10 ** (extra_db / 10 * max(0, 1 - n / (COOLING * alternations)))
            h, mse = self.combine(H, W, noise)
            root = np.sqrt(self.weights / mse)[:, None, :]
            target = root * np.eye(len(self.weights), dtype=complex)
            W, duals = solve_joint(h * root, target, M, setup.bs_power, duals, DUAL_STEPS)
            W = self.at_limit(W, M)
        return W

    def worthwhile(self, h: Complex, M: tuple[int, ...]) -> Flags:
        """The streams [D, ΣS] that remain when the costliest is given up for as long as that pays.

        It is judged on the dual uplink, where the MSEs are the diagonal of E = (I + p hᴴh)⁻¹.
        """
        setup = self.setup
        drops = np.arange(self.drops)
        unit = np.eye(len(self.weights), dtype=complex)
        kept = np.ones((self.drops, len(unit)), bool)
        for _ in range(len(unit) - 1):
            noise = setup.ue_noise * (kept * self.weights).sum(axis=1) / (len(M) * setup.bs_power)
            E = noise[:, None, None] * solve_loaded(herm(h * kept[:, None]), noise, unit[None])
            mse = np.einsum("dkk->dk", E).real
            # Without stream j, stream k keeps this share [D, j, k] of its MSE, and j's own becomes 1.
            shares = np.maximum(1 - np.abs(E) ** 2 / (mse[:, :, None] * mse[:, None, :]), 1e-15)
            shares = np.where(unit.real > 0, 1 / mse[:, None, :], shares)
            gains = np.where(kept, -(np.log(shares) * (kept * self.weights)[:, None]).sum(axis=2), 0)
            pays = gains.max(axis=1) > 1e-6 * self.weights.max()
            if not pays.any():
                break
            kept[drops[pays], gains.argmax(axis=1)[pays]] = False
        return kept

    def zero_forcing(self, h: Complex, M: tuple[int, ...]) -> Complex:
        """Regularised zero-forcing on the channels h [D, ΣM, ΣS], with the BSs' loads evened out.

        Each BS has a price λ for its power, which rises with its load. Each stream spends in proportion
        to its weight, as is best at high SNR.
        """
        setup = self.setup
        total = self.weights.sum()
        prices = np.ones((self.drops, len(M)))
        for _ in range(BALANCING_STEPS):
            prices *= total / prices.sum(axis=1, keepdims=True)
            root = np.sqrt(np.repeat(prices, M, axis=1))[:, :, None]
            G = herm(h / root)
            W = herm(solve_loaded(G, setup.ue_noise / setup.bs_power, G))
            W = ratio(W * np.sqrt(self.weights), root * np.linalg.norm(W, axis=1, keepdims=True))
            prices = np.maximum(prices * np.sqrt(loads(W, M)), 1e-6 * total)
        return self.at_limit(W, M)

    def at_limit(self, W: Complex, M: tuple[int, ...]) -> Complex:
        """W scaled as a whole until the busiest BS is at its limit, which raises every SINR."""
        return W * np.sqrt(ratio(self.setup.bs_power, loads(W, M).max(axis=1)))[:, None, None]

    def combine(self, H: list[Complex], W: Complex, noise: float) -> tuple[Complex, Real]:
        """The channels H_k v_k through the MMSE combiners [D, ΣM, ΣS], and each stream's MSE [D, ΣS]."""
        v = self.combiners(H, W, noise)
        h = np.concatenate([H_k @ v_k for H_k, v_k in zip(H, v, strict=True)], axis=2)
        lengths = np.concatenate([np.linalg.norm(v_k, axis=1) for v_k in v], axis=1)
        return h, row_energy(herm(h) @ W - np.eye(len(self.weights))) + noise * lengths**2

    def rate(self, H: list[Complex], W: Complex) -> Real:
        """The weighted sum rate [D] on the CPU's channels."""
        rate: Real = -(np.log2(self.combine(H, W, self.setup.ue_noise)[1]) * self.weights).sum(axis=1)
        return rate


def loads(W: Complex, M: tuple[int, ...]) -> Real:
    """Each BS's power, [D, B]."""
    return np.add.reduceat(row_energy(W), np.cumsum((0, *M[:-1])), axis=1)


SCHEME = replace(
    centralized.SCHEME,
    name="wmmse",
    summary="The benchmark for sum rate: a CPU runs weighted MMSE on every channel estimate",
    cpu=CPU,
    options={"alternations": 30},
)
