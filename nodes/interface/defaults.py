"""An attribute that follows from others, until a scheme sets it."""

import sys
from collections.abc import Callable
from dis import opname
from typing import Any, Self, overload

import numpy as np

from airlink.arrays import Complex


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
        lent = party._batch_context.lent
        if self._name in lent and not np.array_equal(*lent[self._name]):
            return vars(party).setdefault(self._name, lent.pop(self._name)[0])
        # A released scheme may have an attribute of this name, which it makes unless hasattr finds it. So
        # only `party.name` gets the default, and no call of hasattr or getattr does.
        caller = sys._getframe(1)
        if not opname[caller.f_code.co_code[caller.f_lasti]].startswith("LOAD_"):
            raise AttributeError(f"`{self._name}` has not been set.")
        default = self._method(party)
        if self._name not in lent or not np.array_equal(default, lent[self._name][1]):
            lent[self._name] = default.copy(), default.copy()
        return lent[self._name][0]
