"""Checks on what a scheme hands over, so that its own bug ends the run with a sentence that names it."""

import cmath
from typing import Any

import numpy as np
from numpy.typing import NDArray


class SchemeError(Exception):
    """A scheme's method gave something that cannot be sent."""


def checked(
    what: str, given: object, shape: tuple[int, ...], axes: str, kind: type = complex
) -> NDArray[Any]:
    """`given` as an array of its own, with that shape and finite entries. `axes` names the axes."""
    if given is None:
        raise SchemeError(f"{what} is None, and should be an array of shape {shape}: {axes}.")
    try:
        array: NDArray[Any] = np.array(given, kind, order="C")
    except (TypeError, ValueError) as error:
        raise SchemeError(f"{what} is no array of {kind.__name__} numbers: {error}.") from None
    if array.shape != shape:
        raise SchemeError(f"{what} has the shape {array.shape}, and should have {shape}: {axes}.")
    if not cmath.isfinite(np.vdot(array, array)):
        raise SchemeError(f"{what} holds NaN, infinity or an overflow. Look for a division by zero.")
    return array
