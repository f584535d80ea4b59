"""Splitting a message by drop, and joining such parts. Every array on the wire has a first axis of drops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from airlink.wire.messages import Order, Record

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


def join(parts: Sequence[Any]) -> Any:
    """The opposite of `split`. Raises ValueError if they differ in more than their arrays' rows."""
    first = parts[0]
    if len({type(part) for part in parts}) > 1:
        raise ValueError("the parts are of several kinds")
    if isinstance(first, np.ndarray):
        if any(part.shape != first.shape for part in parts):
            raise ValueError("the parts have several shapes")
        return np.concatenate(parts)
    if isinstance(first, Record):
        return type(first)(*join([astuple(part) for part in parts]))
    if isinstance(first, tuple):
        return tuple(map(join, zip(*parts, strict=True)))
    if isinstance(first, dict) and all(part.keys() == first.keys() for part in parts):
        return {key: join([part[key] for part in parts]) for key in first}
    if isinstance(first, dict) or parts.count(first) < len(parts):
        raise ValueError("the parts differ")
    return first
