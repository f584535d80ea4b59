"""Checks on what a scheme hands over, so that its own bug ends the run with a sentence that names it."""

import cmath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nodes.interface import roles


class SchemeError(Exception):
    """A scheme's method gave something that cannot be sent."""


def checked(
    what: str, given: object, shape: tuple[int, ...], axes: str, kind: type = complex, method: object = None
) -> NDArray[Any]:
    """`given` as an array of its own, with that shape and finite entries.

    For the error, `axes` names the axes, and `method` is the one that made it.
    """
    if given is None:
        raise _error(f"{what} is None, and should be an array of shape {shape}: {axes}.", method)
    try:
        array: NDArray[Any] = np.array(given, kind, order="C")
    except (TypeError, ValueError) as error:
        raise _error(f"{what} is no array of {kind.__name__} numbers: {error}.", method) from None
    if array.shape != shape:
        raise _error(f"{what} has the shape {array.shape}, and should have {shape}: {axes}.", method)
    if not cmath.isfinite(np.vdot(array, array)):
        raise _error(f"{what} holds NaN, infinity or an overflow. Look for a division by zero.", method)
    return array


def _error(text: str, method: object) -> SchemeError:
    """With the place of the method, unless that is a default."""
    code = getattr(method, "__code__", None)
    if code is None or getattr(method, "__module__", None) == roles.__name__:
        return SchemeError(text)
    return SchemeError(f"{text} See {code.co_name}() in {code.co_filename}, line {code.co_firstlineno}.")
