"""An attribute that follows from others, until a scheme sets it."""

import sys
from collections.abc import Callable
from typing import Any, Self, overload

import numpy as np

from airlink.arrays import Complex
from nodes.released import asks_if_set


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
    def __get__(self, party: None, owner: type) -> Self: ...
    @overload
    def __get__(self, party: object, owner: type) -> Complex: ...
    def __get__(self, party: Any, owner: type) -> Any:
        if party is None:
            return self
        name = self._name
        lent = party._batch_context.lent
        if name in lent and (lent[name][0].written or not np.array_equal(*lent[name])):
            return vars(party).setdefault(name, np.asarray(lent.pop(name)[0]))
        if asks_if_set(sys._getframe(1), party.setup.uplink):
            raise AttributeError(f"`{name}` has not been set. Set it, or run with --uplink for its default.")
        default = np.array(self._method(party), complex)
        if name not in lent or not np.array_equal(default, lent[name][1]):
            lent[name] = default.copy().view(_Lent), default
        return lent[name][0]
