"""Small set-ups to supply: 2 of them, with 3 BSs of 4 antennas and 5 UEs."""

import numpy as np

from tests.support import gaussian, job

S, B, K, M = 2, 3, 5, 4
_RNG = np.random.default_rng(5)
GAIN_DB = _RNG.uniform(-110, -90, (S, B, K))
GAIN = 10 ** (GAIN_DB / 10)
_FACTOR = gaussian(_RNG, S, B, K, M, M)
_SHAPE = _FACTOR @ _FACTOR.conj().mT
R = _SHAPE * (M * GAIN / np.linalg.trace(_SHAPE).real)[..., None, None]
RICIAN_DB = _RNG.uniform(-5, 10, (S, B, K))
LOS = np.exp(2j * np.pi * _RNG.random((S, B, K, M)))
PILOT = np.array([[1, 0, 2, 2, 1], [0, 0, 1, 2, 1]])
OWN_PILOT = np.array([[4, 0, 2, 3, 1], [0, 3, 1, 2, 4]])
SERVES = (np.arange(S)[:, None, None] + np.arange(B)[:, None] + np.arange(K)) % 3 > 0
CLUSTERED = {"R": R, "pilot": PILOT, "serves": SERVES}


def changed(array, place, value):
    copy = array.astype(np.result_type(array, value))
    copy[place] = value
    return copy


def saved(folder, arrays):
    np.savez(folder / "given.npz", **arrays)
    return str(folder / "given.npz")


def keys_for(path, sets=None):
    """Scenario keys for a file of set-ups, which take back the sizes of `tests.support.job`."""
    return {"channel.setups": str(path), "network.bs": None, "network.ues": None} | (sets or {})


def job_for(path, sets=None, **flags):
    return job(keys_for(path, sets), **{"scheme": "lp-mmse", "iterations": 2} | flags)
