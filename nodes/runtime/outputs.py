"""Checks on what a scheme hands over, so that its own bug ends the run with a sentence that names it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.settings import LARGEST_ENERGY
from nodes.interface import roles

_DIVERGED = "The scheme has diverged: look for a step that is too large, or a division by zero."


class SchemeError(Exception):
    """A scheme's method gave something that cannot be sent."""


def checked(
    what: str,
    given: object,
    shape: tuple[int, ...],
    axes: str,
    kind: type = complex,
    method: object = None,
    limit: float = LARGEST_ENERGY,
) -> NDArray[Any]:
    """`given` as an array of its own, with that shape, and with an energy below `limit` in each drop.

    For the error, `axes` names the axes, and `method` is the one that made it.
    """
    if given is None:
        raise error_in(f"{what} is None, and should be an array of shape {shape}: {axes}.", method)
    try:
        array: NDArray[Any] = np.array(given, kind, order="C")
    except (TypeError, ValueError) as error:
        raise error_in(f"{what} is no array of {kind.__name__} numbers: {error}.", method) from None
    if array.shape != shape:
        raise error_in(f"{what} has the shape {array.shape}, and should have {shape}: {axes}.", method)
    if not np.vdot(array, array).real < limit:  # that is all drops at once, and quick
        if not np.isfinite(array).all():
            raise error_in(f"{what} holds NaN or infinity. {_DIVERGED}", method)
        if not all(np.vdot(drop, drop).real < limit for drop in array):
            raise error_in(f"{what} has an entry of size {np.abs(array).max():.3g}. {_DIVERGED}", method)
    return array


def error_in(text: str, method: object) -> SchemeError:
    """With the place of the method, unless that is a default."""
    code = getattr(method, "__code__", None)
    if code is None or getattr(method, "__module__", None) == roles.__name__:
        return SchemeError(text)
    return SchemeError(f"{text} See {code.co_name}() in {code.co_filename}, line {code.co_firstlineno}.")
