"""Splitting a message by drop. Every array on the wire has a first axis of drops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from airlink.wire.messages import Order, Record, Slot

Rows = slice | list[int]


def split(value: Any, choices: Sequence[Rows]) -> Sequence[Any]:
    """A copy of a message, or of any part of it, for each choice of rows."""
    if isinstance(value, np.ndarray):
        return [value[rows] for rows in choices]
    if isinstance(value, Record):
        fields = zip(*[split(field, choices) for field in astuple(value)], strict=True)
        return [type(value)(*own) for own in fields]
    if value and isinstance(value, tuple):
        return list(zip(*[split(item, choices) for item in value], strict=True))
    if value and isinstance(value, dict):
        return [dict(zip(value, own, strict=True)) for own in split(tuple(value.values()), choices)]
    return [value] * len(choices)


def take(value: Any, rows: Rows) -> Any:
    return split(value, [rows])[0]


def split_order(order: Order, choices: Sequence[Rows]) -> Sequence[Order]:
    """Each has the whole plan, which is the set-up's."""
    parts: Sequence[Order] = split(replace(order, plan=()), choices)
    for part in parts:
        part.plan = order.plan
    return parts


def rows_of(drops: Sequence[int], slot: Slot) -> list[Rows]:
    """Each of these drops' own row, in a message of that slot."""
    return [slice(drop - slot.drop, drop - slot.drop + 1) for drop in drops]
