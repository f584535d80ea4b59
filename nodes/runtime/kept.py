"""What a scheme's object stores in itself during planning.

It goes to the air as parcels for the node itself, and comes back with the plan. So a node holds nothing from
planning, and is the same after a restart, in another batch, and in a replay of one drop.
"""

import json
import math
from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property

import numpy as np

from airlink.wire import parcels
from airlink.wire.messages import Parcel, Slot
from nodes.interface.roles import Party
from nodes.runtime.outputs import SchemeError, checked

_Attributes = dict[str, tuple[object, object]]  # each with a shallow copy
_NUMBERS = "biufc"


def attributes(party: Party) -> _Attributes:
    mutable = (np.ndarray, list, dict, set)
    return {name: (one, copy(one) if isinstance(one, mutable) else one) for name, one in vars(party).items()}


def changes(node: str, party: Party, before: _Attributes, slot: Slot) -> Iterator[Parcel]:
    """A parcel for each attribute that is new or has changed. Its name says how to restore it."""
    for name, value in vars(party).items():
        if isinstance(getattr(type(party), name, None), cached_property):
            continue
        if name in before and value is before[name][0] and _alike(value, before[name][1]):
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
        form = [name, array.dtype.str, array.shape if is_array else None]
        yield parcels.wrap(node, slot, flat, 0, json.dumps(form))


def _alike(value: object, earlier: object) -> bool:
    if isinstance(value, np.ndarray) and isinstance(earlier, np.ndarray):
        return value.tobytes() == earlier.tobytes()
    if isinstance(value, dict) and isinstance(earlier, dict):
        return list(map(id, value.values())) == list(map(id, earlier.values()))
    if isinstance(value, list | set) and isinstance(earlier, list | set):
        return sorted(map(id, value)) == sorted(map(id, earlier))
    return True


def restore(party: Party, kept: Iterable[Parcel]) -> None:
    for parcel in kept:
        name, dtype, shape = json.loads(parcel.name)
        flat = parcels.unwrap(parcel)[0, :-1].astype(dtype)
        value = flat.item() if shape is None else flat.reshape(shape)
        setattr(party, name, np.repeat(value, party.drops, axis=0) if name in ("W", "V") else value)
