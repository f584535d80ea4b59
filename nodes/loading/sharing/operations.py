"""The functions that are known to keep drops apart, each with a rule for the shape of its result.

A rule takes the arguments that it understands and no others, so `out=` and the like are never shown.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nodes import maths
from nodes.loading.sharing.values import (
    DROP_COUNT,
    DROPS,
    SCALAR,
    Array,
    Flags,
    Length,
    Record,
    Shape,
    array,
    broadcast,
    literal,
    require,
    scalar,
    size,
)

Rule = Callable[..., object]
RANGE = Record({})
_NONE = Array(literal=None)
_FALSE = Array(literal=False)


def elementwise(*operands: object) -> Array:
    """What may be a number stays so, until it meets an array of its whole shape."""
    arrays = [one if isinstance(one, Array) else array(one) for one in operands]
    shape = broadcast(*(one.shape for one in arrays))
    certain = broadcast(*(one.shape for one in arrays if not one.or_number))
    require(certain in (shape, ()))
    require(certain == shape or all(one.shape == shape for one in arrays if one.or_number))
    return Array(shape, or_number=certain != shape, new=True)


def matmul(A: object, B: object, /) -> Array:
    left, right = _matrices(A), _matrices(B)
    return Array((*broadcast(left[:-2], right[:-2]), left[-2], right[-1]), new=True)


def transposed(X: object, /) -> Array:
    *stack, height, width = _matrices(X)
    return Array((*stack, width, height))


def bounds_of(part: slice) -> list[int | None]:
    bounds = [literal(one, int, type(None)) for one in (part.start, part.stop, part.step)]
    require(bounds[-1] != 0)
    return bounds


def indexed(X: object, parts: list[object]) -> Array:
    """By whole numbers, None, `...` and slices. The drops' axis must stay whole, and first."""
    left = list(array(X).shape)
    taken = sum(part is not ... and part != _NONE for part in parts)
    require(left and taken <= len(left) and parts.count(...) <= 1)
    shape: list[Length] = []
    for part in parts:
        if part is ...:
            shape += [left.pop(0) for _ in range(len(array(X).shape) - taken)]
        elif part == _NONE:
            shape.append(1)
        elif isinstance(part, slice):
            bounds = bounds_of(part)
            shape.append(left.pop(0) if bounds == [None] * 3 else f"{left.pop(0)}{bounds}")
        else:
            require(scalar(part).literal is int or type(scalar(part).literal) is int)
            left.pop(0)
    result = Array((*shape, *left))
    require(not array(X).by_drop or result.shape[:1] == array(X).shape[:1])
    require(result.shape or ... not in parts)  # that is a view, which would pass for a number
    return result


def shape_of(given: object) -> Shape:
    """From the numbers that the code gives for one."""
    parts = given if isinstance(given, tuple) else (given,)
    lengths = [DROPS if part is DROP_COUNT else scalar(part).length for part in parts]
    require(lengths and None not in lengths)
    return broadcast(tuple(length for length in lengths if length is not None))


def view(X: object, /) -> Array:
    """Of the same shape, and perhaps the same memory."""
    return Array(array(X).shape)


def copied(X: object, /) -> Array:
    require(array(X).shape)  # else NumPy may give an array that would pass for a number
    return Array(array(X).shape, new=True)


def _matrices(X: object) -> Shape:
    require(len(array(X).shape) >= 2 + array(X).by_drop)
    return array(X).shape


def _unary(x: object, /) -> Array:
    return elementwise(x)


def _binary(x: object, y: object, /) -> Array:
    return elementwise(x, y)


def _ratio(top: object, bottom: object) -> Array:
    require(not array(bottom).learnt)  # undoing can make a real array complex, and `ratio` tells those apart
    return copied(elementwise(top, bottom))


def _where(condition: object, x: object, y: object, /) -> Array:
    return copied(elementwise(condition.of if isinstance(condition, Flags) else scalar(condition), x, y))


def _of_scalars(*numbers: object) -> Array:
    for number in numbers:
        scalar(number)
    return SCALAR


def _range(*bounds: object) -> Record:
    _of_scalars(*bounds)
    return RANGE


def _len(X: object, /) -> object:
    require(array(X).shape)
    return size(array(X).shape[0])


def _reduced(X: object, /, axis: object = _NONE, *, keepdims: object = _FALSE) -> Array:
    shape = array(X).shape
    require(shape)
    given = [literal(one, int) for one in (axis if isinstance(axis, tuple) else (axis,)) if axis != _NONE]
    axes = set(range(len(shape))) if axis == _NONE else {one % len(shape) for one in given}
    require(not (array(X).by_drop and 0 in axes))
    if literal(keepdims, bool):
        return Array(tuple(1 if place in axes else length for place, length in enumerate(shape)), new=True)
    return Array(tuple(length for place, length in enumerate(shape) if place not in axes), new=True)


def _norm(X: object, /, *, axis: object = _NONE, keepdims: object = _FALSE) -> Array:
    return _reduced(X, axis, keepdims=keepdims)


def _swapaxes(X: object, first: object, second: object, /) -> Array:
    rank = len(_matrices(X))
    require({literal(first, int) % rank, literal(second, int) % rank} == {rank - 2, rank - 1})
    return transposed(X)


def _filled(shape: object, dtype: object = float) -> Array:
    require(any(dtype is kind for kind in (float, complex, np.float64, np.complex128)))
    return Array(shape_of(shape), new=True)


def _solve(A: object, R: object, /) -> Array:
    require(len(_matrices(A)) <= len(_matrices(R)))
    return matmul(A, R)


def _stack(X: object) -> Shape:
    """The shape of matrices that `nodes.maths` takes: one for each drop, or for each of its subcarriers."""
    require(array(X).shape[:1] == (DROPS,) and len(array(X).shape) in (3, 4))
    return array(X).shape


def _scaled(W: object, power: object) -> Array:
    scalar(power)
    return Array(_stack(W), new=True)


def _solve_bounded(A: object, R: object, power: object) -> Array:
    require(_stack(A)[:-1] == _stack(R)[:-1])
    return _scaled(R, power)


def _solve_loaded(C: object, loading: object, R: object) -> Array:
    require(array(loading).shape in ((), (DROPS,), _stack(C)[:-2]))
    return _solve_bounded(C, R, SCALAR)


def _combiner(Y: object, p: object, noise: object = SCALAR) -> Array:
    return _solve_loaded(Y, scalar(noise), matmul(Y, p))


def _each(rule: Rule, *functions: object) -> dict[Any, Rule]:
    return dict.fromkeys(functions, rule)


RULES: dict[Any, Rule] = {
    **_each(_unary, abs, np.abs, np.sqrt, np.square, np.exp, np.log, np.log2, np.log10, np.conj, np.angle),
    **_each(_unary, np.sign, np.sin, np.cos, np.tanh),
    **_each(_binary, np.maximum, np.minimum),
    **_each(_of_scalars, max, min, float, round, math.sqrt, math.exp, math.log, math.sin, math.cos),
    **_each(_reduced, np.sum, np.mean, np.max, np.min),
    **_each(_filled, np.zeros, np.ones),
    **_each(copied, np.zeros_like, np.ones_like, np.copy),
    **_each(view, np.real, np.imag),
    **_each(matmul, np.matmul, maths.product),
    **_each(_scaled, maths.at_power, maths.within_power),
    int: _of_scalars,
    len: _len,
    range: _range,
    np.clip: lambda x, low, high, /: elementwise(x, low, high),
    np.where: _where,
    np.eye: lambda n, /: Array(shape_of((n, n)), new=True),
    np.swapaxes: _swapaxes,
    np.linalg.norm: _norm,
    np.linalg.inv: lambda A, /: Array(_matrices(A), new=True),
    np.linalg.solve: _solve,
    maths.ratio: _ratio,
    maths.herm: transposed,
    maths.energy: lambda X: Array(_matrices(X)[:-2], new=True),
    maths.row_energy: lambda X: _reduced(X, size(-1)),
    maths.power_of: lambda W: Array((DROPS, *[1] * (len(_stack(W)) - 1)), new=True),
    maths.solve_bounded: _solve_bounded,
    maths.solve_loaded: _solve_loaded,
    maths.combiner: _combiner,
}
# Those that may fail or give NaN on what a node stores before it has heard anything
PARTIAL = (np.sqrt, np.log, np.log2, np.log10, np.linalg.inv, np.linalg.solve)
METHODS: dict[str, Rule] = {
    **dict.fromkeys(("sum", "mean", "max", "min"), _reduced),
    "conj": view,
    "copy": copied,
    "swapaxes": _swapaxes,
}
PROPERTIES: dict[str, Rule] = {
    "real": view,
    "imag": view,
    "mT": transposed,
    "shape": lambda X: tuple(map(size, array(X).shape)),
}
