"""What csi_swap.py and beta_modem.py both do once every BS knows every channel."""

import numpy as np

from nodes.maths import solve_joint


def dft(tau):
    return np.exp(-2j * np.pi * np.outer(range(tau), range(tau)) / tau)


def design(H, setup):
    """Centralized WMMSE from H [D, BM, K, N]."""
    K = H.shape[2]
    h = H.transpose(0, 2, 1, 3) / np.sqrt(setup.ue_noise)
    v, w = np.zeros((len(H), K, H.shape[3], 1), complex), np.ones((len(H), K))
    v[:, :, 0] = 1 / np.linalg.norm(h[..., 0], axis=2)[..., None]
    for _ in range(15):
        Y = (h @ v)[..., 0].mT * np.sqrt(w)[:, None]
        W, _ = solve_joint(
            Y, np.sqrt(w)[:, None] * np.eye(K), setup.bs_antennas, setup.bs_power, steps=30, tolerance=0
        )
        G = h.conj().mT @ W[:, None]
        own = np.stack([G[:, k, :, k] for k in range(K)], 1)[..., None]
        v = np.linalg.solve(G @ G.conj().mT + np.eye(G.shape[2]), own)
        w = 1 / (1 - (v.conj().mT @ own)[..., 0, 0].real)
    return W
