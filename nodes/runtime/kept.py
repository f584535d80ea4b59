"""What a scheme's object stores in itself during planning.

It goes to the air as parcels for the node itself, and comes back with the plan. So a node holds nothing from
planning, and is the same after a restart, in another batch, and in a replay of one drop.
"""

import json
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import ModuleType

import numpy as np

from airlink.wire import parcels
from airlink.wire.messages import Parcel, Slot
from nodes.interface.context import Context
from nodes.interface.roles import NodeBase
from nodes.runtime.outputs import SchemeError, checked
from nodes.signals.pilots import Pilots

_NUMBERS = "biufc"
_ASSIGNED = object()
_DEEPEST = 8  # of containers within containers
_WITH_A_ROW_PER_DROP = ("W", "V", "serves")


def watch(party: NodeBase) -> dict[str, object]:
    """What it holds now. From here on, a cached property that it assigns to counts as changed too."""
    before = {name: _contents(value) for name, value in _own(party)}

    def assign(self: NodeBase, name: str, value: object) -> None:
        before[name] = _ASSIGNED
        kind.__setattr__(self, name, value)

    kind = type(party)
    party.__class__ = type(kind.__name__, (kind,), {"__setattr__": assign, "__module__": kind.__module__})
    return before


def changes(node: str, party: NodeBase, before: dict[str, object], slot: Slot) -> Iterator[Parcel]:
    """A parcel for each attribute that is new or has changed. Its name says how to restore it."""
    hasattr(party, "V")  # which sets it, if its default has been edited
    for name, value in _own(party):
        computed = name not in before and isinstance(getattr(type(party), name, None), cached_property)
        if computed or (name in before and before[name] == _contents(value)):
            continue
        is_array = isinstance(value, np.ndarray | np.generic)
        if not (is_array or isinstance(value, int | float | complex)) or (
            (array := np.asarray(value)).dtype.kind not in _NUMBERS
        ):
            raise SchemeError(
                f"backhaul() stores a {type(value).__name__} in self.{name}. From planning, only NumPy "
                "arrays of numbers and single numbers reach the drops."
            )
        flat = np.append(array, 0)[None]  # so that it is never empty
        kind = complex if array.dtype.kind == "c" else float
        flat = checked(f"self.{name}", flat, flat.shape, "", kind, limit=math.inf)
        if array.dtype.kind in "iu" and flat[0, :-1].tolist() != array.ravel().tolist():
            raise SchemeError(f"self.{name} holds a whole number that is too large to keep from planning.")
        form = [name, array.dtype.str, array.shape if is_array else None]
        yield parcels.wrap(node, slot, flat, 0, json.dumps(form))


def _own(party: NodeBase) -> list[tuple[str, object]]:
    """Without what Airbed has put there, and fills in as it goes."""
    return [item for item in vars(party).items() if not isinstance(item[1], Context | Pilots)]


def _contents(value: object, depth: int = 0) -> object:
    """Something that changes if the value is edited in place."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, int | float | complex | str | bytes):
        return repr(value)
    if depth == _DEEPEST or isinstance(value, NodeBase | ModuleType | type):
        return id(value)
    inside = value.items() if isinstance(value, dict) else getattr(value, "__dict__", {}).items()
    return [_contents(one, depth + 1) for one in (value if isinstance(value, list | tuple | set) else inside)]


def restore(party: NodeBase, kept: Iterable[Parcel]) -> None:
    for parcel in kept:
        name, dtype, shape = json.loads(parcel.name)
        flat = parcels.unwrap(parcel)[0, :-1].astype(dtype)
        value = flat.item() if shape is None else flat.reshape(shape)
        setattr(party, name, np.repeat(value, party.drops, axis=0) if name in _WITH_A_ROW_PER_DROP else value)
