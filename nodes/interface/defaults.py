"""An attribute that follows from others, until a scheme sets it."""

from collections.abc import Callable
from typing import Any, Self, overload

import numpy as np

from airlink.arrays import Complex


class _Lent(np.ndarray):
    """A default in a scheme's hands. It notes a write, even one that changes no value."""

    written = False

    def __setitem__(self, key: Any, value: Any) -> None:
        self.written = True
        super().__setitem__(key, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain


class unless_set:
    """A method's array, computed at each reading. To assign to it, or to edit it in place, sets it."""

    def __init__(self, method: Callable[[Any], Complex]) -> None:
        self._method = method
        self._name = method.__name__
        self.__doc__ = method.__doc__

    @overload
    def __get__(self, node: None, owner: type) -> Self: ...
    @overload
    def __get__(self, node: object, owner: type) -> Complex: ...
    def __get__(self, node: Any, owner: type) -> Any:
        if node is None:
            return self
        name = self._name
        lent = node._batch_context.lent
        adopt_edited(node)
        if name in vars(node):
            return vars(node)[name]
        default = np.array(self._method(node), complex)
        if name not in lent or not np.array_equal(default, lent[name][1]):
            lent[name] = default.copy().view(_Lent), default
        return lent[name][0]


def adopt_edited(node: Any) -> None:
    """A default that the scheme has edited in place becomes the node's own attribute."""
    lent = node._batch_context.lent
    for name, (given, default) in list(lent.items()):
        if given.written or not np.array_equal(given, default):
            vars(node).setdefault(name, np.asarray(lent.pop(name)[0]))
