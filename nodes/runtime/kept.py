"""What a scheme's object stores in itself during planning.

It goes to the air as parcels for the node itself, and comes back with the plan. So a node holds nothing from
planning, and is the same after a restart, in another batch, and in a replay of one drop.
"""

import json
import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from airlink.settings import PublicSettings
from airlink.wire import parcels
from airlink.wire.messages import Parcel, Slot
from nodes.interface.roles import NodeBase
from nodes.interface.state import contents, own_attributes
from nodes.runtime.outputs import SchemeError, checked

_NUMBERS = "biufc"
_ASSIGNED = object()
_WITH_A_ROW_PER_DROP = ("W", "V", "serves")


def watch(node: NodeBase) -> dict[str, object]:
    """What it holds now. From here on, a cached property that it assigns to counts as changed too."""
    before = {name: _contents(value) for name, value in own_attributes(node)}

    def assign(self: NodeBase, name: str, value: object) -> None:
        before[name] = _ASSIGNED
        kind.__setattr__(self, name, value)

    kind = type(node)
    node.__class__ = type(kind.__name__, (kind,), {"__setattr__": assign, "__module__": kind.__module__})
    return before


def changes(peer: str, node: NodeBase, before: dict[str, object], slot: Slot) -> Iterator[Parcel]:
    """A parcel for each attribute that is new or has changed. Its name says how to restore it."""
    for name, value in own_attributes(node):
        computed = name not in before and isinstance(getattr(type(node), name, None), cached_property)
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
        yield parcels.wrap(peer, slot, flat, 0, json.dumps(form))


def _contents(value: object) -> object:
    """The settings are long, and frozen but for their options."""
    return contents(value.options if isinstance(value, PublicSettings) else value)


def restore(node: NodeBase, kept: Iterable[Parcel]) -> None:
    for parcel in kept:
        name, dtype, shape = json.loads(parcel.name)
        flat = parcels.unwrap(parcel)[0, :-1].astype(dtype)
        value = flat.item() if shape is None else flat.reshape(shape)
        setattr(node, name, np.repeat(value, node.drops, axis=0) if name in _WITH_A_ROW_PER_DROP else value)
