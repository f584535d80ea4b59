"""Large matrix products, on all cores. The nodes wait for the air meanwhile, so the cores are idle."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from airlink.arrays import Complex
from airlink.host.system import cores

_LARGE = 1 << 25  # complex multiplications in one product: several milliseconds
_ROWS = 200  # in one piece, whatever the number of cores, so that the rounding does not depend on that


def product(A: Complex, B: Complex) -> Complex:
    """A @ B, for [drop, …, ·, ·]. BLAS's own threads would spin between products, and slow the nodes down."""
    rows, inner = A.shape[-2:]
    if rows * inner * B.shape[-1] < _LARGE:
        return A @ B
    out = np.empty((*np.broadcast_shapes(A.shape[:-2], B.shape[:-2]), rows, B.shape[-1]), np.complex128)

    def piece(first: int) -> None:
        np.matmul(A[..., first : first + _ROWS, :], B, out=out[..., first : first + _ROWS, :])

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(piece, range(0, rows, _ROWS)))
    return out
