"""What a scheme's object keeps between calls, and letting it act in only some drops of a batch.

Under independent losses, a block can reach a node in some drops and not in others. The node's method then
runs on the whole batch, and whatever it has changed is put back in the drops that lacked the block. That is
exact if all such state is arrays with a row for each drop. `nodes.loading.sharing` shows that from a
class's code. Where it cannot, a class may promise it with `shares_batches`, and is held to that here.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np

from airlink.arrays import Complex, Flags
from nodes.interface.context import Context
from nodes.interface.phases import BadScheme
from nodes.interface.roles import BaseStation, NodeBase, UserEquipment
from nodes.signals.pilots import Pilots

_DEEPEST = 8  # of objects and containers within each other
_FIXED = ("setup", "_sounding_estimator")  # objects of a node that are the same in every call
_OPAQUE = (NodeBase, ModuleType, type)


def shares_batches(kind: type[NodeBase]) -> bool:
    """The promise is not inherited, as a subclass may add state of another kind."""
    return kind in (BaseStation, UserEquipment) or vars(kind).get("shares_batches") is True


def block_for(kind: type[NodeBase], Y: Complex, missed: Flags | None) -> Complex:
    """A copy of Y. A class that has made no promise need not expect the zeros of a drop that `missed` it.

    It might divide by them. So such a drop gets another's block, and what comes of that is undone.
    """
    Y = Y.copy()
    if missed is not None and not shares_batches(kind):
        Y[missed] = Y[missed.argmin()]
    return Y


def skipping_drops(
    drops: Flags | None, node: NodeBase, method: Callable[..., object], *arguments: object
) -> None:
    """Call `method(*arguments)`, and undo what it does to the node in the flagged `drops` [D].

    >>> class Counter(BaseStation):
    ...     def prepare(self):
    ...         self.calls = np.zeros(self.drops)
    ...     def count(self):
    ...         self.calls += 1
    ...     def update(self, heard):  # it counts only in the drops in which it has a precoder
    ...         skipping_drops(~self.W.any(axis=(1, 2)), self, self.count)
    """
    if drops is None or not drops.any():
        method(*arguments)
        return
    if drops.all():
        return
    before = {path: (vars(owner)[name], _copy(vars(owner)[name])) for path, owner, name in _attributes(node)}
    with node._batch_context.tracing_only(~drops):
        method(*arguments)
    for path, owner, name in list(_attributes(node)):
        new = vars(owner)[name]
        if path in before:
            was, old = before[path]
            if _is_unchanged(new, was, old):
                continue
        elif isinstance(getattr(type(owner), name, None), cached_property):
            continue
        else:
            old = None
        by_drop = isinstance(new, np.ndarray) and new.shape[:1] == drops.shape
        same_shape = by_drop and isinstance(old, np.ndarray) and old.shape[1:] == new.shape[1:]
        is_known = same_shape or isinstance(old, Number)
        if shares_batches(type(node)) and not (by_drop and is_known):
            raise BadScheme(
                f"{type(node).__name__} says shares_batches = True, but {path} cannot be kept apart by drop. "
                "Set it in prepare(), as an array with a row for each drop, or remove shares_batches."
            )
        if by_drop:
            vars(owner)[name] = np.where(
                drops.reshape(-1, *[1] * (new.ndim - 1)), old if is_known else 0, new
            )


def own_attributes(owner: object) -> list[tuple[str, Any]]:
    """Without what Airbed has put there, and fills in as it goes."""
    if isinstance(owner, NodeBase):
        owner._batch_context.adopt_edited(owner)
    return [item for item in vars(owner).items() if not isinstance(item[1], Context | Pilots)]


def contents(value: object, depth: int = 0) -> object:
    """Something that changes if the value is edited in place."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, Number | np.generic | str | bytes):
        return repr(value)
    if depth == _DEEPEST or isinstance(value, _OPAQUE):
        return id(value)
    inside = value.items() if isinstance(value, dict) else getattr(value, "__dict__", {}).items()
    return [contents(one, depth + 1) for one in (value if isinstance(value, list | tuple | set) else inside)]


def _attributes(owner: object, path: str = "self", depth: int = 0) -> Iterator[tuple[str, object, str]]:
    """The path, the owner and the name of each, also within the objects that the node holds."""
    for name, value in own_attributes(owner):
        if name in _FIXED:
            continue
        holds_more = hasattr(value, "__dict__") and not isinstance(value, (np.ndarray, dict, list, *_OPAQUE))
        if holds_more and depth < _DEEPEST:
            yield from _attributes(value, f"{path}.{name}", depth + 1)
        else:
            yield f"{path}.{name}", owner, name


def _copy(value: object) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy() if value.flags.writeable else value
    return value if value is None or isinstance(value, Number) else repr(contents(value))


def _is_unchanged(new: object, was: object, copy: Any) -> bool:
    if isinstance(new, np.ndarray):
        return new is was and (new is copy or np.array_equal(new, copy, equal_nan=new.dtype.kind in "fc"))
    return type(new) is type(was) and bool(_copy(new) == copy)
