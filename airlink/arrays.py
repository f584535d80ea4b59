"""Array types, and the few operations that every side needs. The leading axis is always the drop."""

from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Octets = NDArray[np.uint8]


def herm(X: Complex) -> Complex:
    """The conjugate transpose of each matrix in a stack."""
    return X.conj().swapaxes(-1, -2)


def row_energy(X: Complex) -> Real:
    """Σ|x|² along the last axis."""
    parts = np.ascontiguousarray(X, dtype=np.complex128).view(np.float64)
    total: Real = np.vecdot(parts, parts)
    return total


def energy(X: Complex) -> Real:
    """The squared Frobenius norm of each matrix in a stack."""
    return row_energy(X.reshape(*X.shape[:-2], -1))


def energy_of_one(X: Complex) -> float:
    """`energy` of a stack of one matrix, to the last bit, as a plain float."""
    parts = np.asarray(X, np.complex128).ravel().view(np.float64)
    return float(parts.dot(parts))


@overload
def ratio(top: Real | float, bottom: Real | float, otherwise: float = 0.0) -> Real: ...
@overload
def ratio(top: Complex | complex, bottom: Complex | Real | complex, otherwise: float = 0.0) -> Complex: ...
def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Any:
    """top / bottom, and `otherwise` where a real bottom is not positive, or a complex one is 0."""
    top = np.asarray(top)
    bottom = np.asarray(bottom)
    out = np.full(np.broadcast(top, bottom).shape, otherwise, np.result_type(top, bottom, np.float64))
    np.divide(top, bottom, out=out, where=bottom != 0 if bottom.dtype.kind == "c" else bottom > 0)
    return out
