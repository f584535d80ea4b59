"""The uplink's rates given the estimates. The decoder knows ĥ, and takes its error as noise:

    SINR_s = |v_sᴴ ĥ_s|² / (Σ_{j≠s} |v_sᴴ ĥ_j|² + v_sᴴ (Σ_j C_j + σ² I) v_s)

v_s stacks all BSs' combiners for stream s. ĥ_j and C_j are those of stream j as it is sent, with its power.
"""

import numpy as np

from airlink.arrays import Real, herm, ratio, row_energy
from airlink.score_files import OVERLAPPING, UNSOUNDED
from nodes.scoring.batch import Batch

_ROUNDING = 1e-9


def score(batch: Batch) -> dict[str, Real]:
    ue = batch.ue_of_stream
    _refuse_unestimated(batch)
    V = ratio(batch.V, np.abs(batch.V).max(axis=(1, 2), keepdims=True))  # so that no square underflows
    h = np.einsum("dbjmn,djn->dbmj", batch.H_hat[:, :, ue], batch.x)
    errors = np.einsum("dbjnlm,djn->dblm", batch.C[:, :, ue], np.abs(batch.x) ** 2)
    noise = errors + batch.setup.bs_noise * np.eye(V.shape[2])

    powers = np.abs((V.conj().mT @ h).sum(axis=1)) ** 2  # [drop, s, j]
    signal = np.einsum("dss->ds", powers)
    interference = (powers * (1 - np.eye(len(ue)))).sum(axis=2)
    sinr = ratio(signal, interference + (V.conj() * (noise @ V)).real.sum(axis=(1, 2)))
    return {"uplink_estimated_rates": np.log2(1 + sinr) @ (ue[:, None] == np.arange(batch.setup.ues))}


def _refuse_unestimated(batch: Batch) -> None:
    """A stream's error is the sum of its antennas' only if each was sounded, and apart from the others."""
    D, K, N, tau = batch.sounding.shape
    ue = batch.ue_of_stream
    used, energy = batch.x != 0, row_energy(batch.sounding)
    silent = energy[:, ue] == 0
    if (used & silent)[~silent.all(axis=2)].any():  # a UE with no pilot at all has lost it to a fault
        raise ValueError(UNSOUNDED)
    if used.sum(axis=2).max() > 1:
        pilots = ratio(batch.sounding, np.sqrt(energy)[..., None]).reshape(D, K * N, tau)
        ties = np.linalg.inv(np.eye(K * N) + pilots @ herm(pilots)).reshape(D, K, N, K, N)
        tied = np.abs(np.einsum("dknkm->dknm", ties)) * (1 - np.eye(N)) > _ROUNDING
        if (tied[:, ue] & used[..., :, None] & used[..., None, :]).any():
            raise ValueError(OVERLAPPING)
