"""The jackknife by its definition, to check the hardening bounds with."""

import numpy as np


def jackknifed(bound, *arrays):
    """`bound` gives each UE's rate from these arrays [realisation, …] of one set-up."""
    n = len(arrays[0])
    left_out = [bound(*(np.delete(array, r, axis=0) for array in arrays)) for r in range(n)]
    return np.maximum(n * bound(*arrays) - (n - 1) * np.mean(left_out, axis=0), 0)
