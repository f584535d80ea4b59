"""The downlink rate of a UE that knows its channel, and decodes its streams together with all its antennas:

    log₂ det(σ²I + Σ_j G_j G_jᴴ) − log₂ det(σ²I + Σ_{j≠k} G_j G_jᴴ),   G_j = Σ_b H_bkᴴ W_bj

It is never below `rates`, which uses the UE's own combiners and takes its other streams as interference.

    airbed run --scheme wmmse --set network.ue_streams=2 --score examples/scores/log_det.py
"""

import numpy as np

UNITS = {"log_det_rates": "bps/Hz"}


def score(batch):
    if not batch.ideal.all():
        raise ValueError("this formula has no term for the radios' errors, or for paths outside the prefix")
    setup = batch.setup
    # With an axis f of subcarriers, which is 1 long where there are none.
    H = batch.H if setup.ofdm else batch.H[:, None]
    W = batch.W if setup.wideband else batch.W[:, None]
    G = np.einsum("dfbkmn,dfbms->dfkns", H.conj(), W, optimize=True) / np.sqrt(setup.ue_noise)

    own = batch.ue_of_stream == np.arange(setup.ues)[:, None]  # [ue, stream]
    rates = log_det(G) - log_det(G * ~own[:, None, :])
    listens = batch.v.any(axis=2) @ own.T  # [drop, ue]: a dead UE has no combiner
    return {"log_det_rates": rates.mean(axis=1) * listens}


def log_det(G):
    """log₂ det(I + G Gᴴ), for each matrix of a stack."""
    return np.log2(1 + np.linalg.svd(G, compute_uv=False) ** 2).sum(axis=-1)
