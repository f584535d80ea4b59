"""What is known of a value in any batch, at any iteration, after any losses."""

from dataclasses import dataclass, replace
from itertools import zip_longest
from types import ModuleType
from typing import Any

Length = str | int  # of an axis. Two of the same name are equal.
Shape = tuple[Length, ...]
DROPS = "D"
DROPS_OR_ONE = "D or 1"  # as the pilots have


class NotShown(Exception):
    """The code may be right, but that cannot be read from it."""


def require(condition: object) -> None:
    if not condition:
        raise NotShown


@dataclass(frozen=True)
class Array:
    """If its first axis is the drops', each row depends on its own drop alone.

    Otherwise it is the same in every drop, whatever was lost. With no axis it is a number, a text or None.
    """

    shape: Shape = ()
    literal: Any = ...  # its value, if that is known; or `int`, for some whole number
    length: Length | None = None  # the axis whose length it is
    or_number: bool = False  # it began as a number, and still is one in a drop that has heard nothing
    learnt: bool = False  # it depends on what the node has stored
    new: bool = False  # it has just been computed, so nothing else refers to its memory

    @property
    def by_drop(self) -> bool:
        return self.shape[:1] in ((DROPS,), (DROPS_OR_ONE,))


@dataclass(frozen=True)
class Flags:
    """A comparison of arrays. Only `np.where` takes it, since flags do not add up as numbers do."""

    of: Array


@dataclass(frozen=True, eq=False)
class Record:
    """An object that no method can change: `members` by their names, and `item` for any key."""

    members: dict[str, Any]
    item: Array | None = None


SCALAR = Array()
WHOLE = Array(literal=int)
DROP_COUNT = Record({})  # `self.drops`, which may only give an array its shape
UNKNOWN = Record({})  # nothing can be done with it


def rows(*shape: Length) -> Array:
    return Array((DROPS, *shape))


def size(length: Length) -> Array | Record:
    """The number that is the length of such an axis."""
    if length in (DROPS, DROPS_OR_ONE):
        return DROP_COUNT if length == DROPS else UNKNOWN
    return Array(literal=length if isinstance(length, int) else int, length=length)


def constant(value: object) -> object:
    """For what the code names or spells out. A module or a function stands for itself."""
    if type(value) is int:
        return size(value)
    if value is None or isinstance(value, bool | float | complex | str):
        return Array(literal=value)
    if type(value) is tuple:
        return tuple(map(constant, value))
    return value if value is ... or callable(value) or isinstance(value, ModuleType) else UNKNOWN


def array(value: object) -> Array:
    """One whose shape is the same in all drops."""
    if not isinstance(value, Array) or value.or_number:
        raise NotShown
    return value


def scalar(value: object) -> Array:
    require(not array(value).shape)
    return array(value)


def literal(value: object, *kinds: type) -> Any:
    require(type(scalar(value).literal) in kinds)
    return scalar(value).literal


def broadcast(*shapes: Shape) -> Shape:
    """The drops' axis must stay the first, and meet no axis of another kind."""
    result: list[Length] = []
    for lengths in zip_longest(*map(reversed, shapes), fillvalue=1):
        distinct = set(lengths) - {1} - ({DROPS_OR_ONE} if DROPS in lengths else set())
        require(len(distinct) <= 1)
        result.insert(0, distinct.pop() if distinct else 1)
    require({DROPS, DROPS_OR_ONE}.isdisjoint(result[1:]))
    return tuple(result)


def either(one: object, other: object) -> object:
    """What is known of a value that comes by one of two paths."""
    if isinstance(one, Array) and isinstance(other, Array) and one.shape == other.shape:
        alike = (type(one.literal), one.literal, one.length) == (
            type(other.literal),
            other.literal,
            other.length,
        )
        return replace(
            one if alike else Array(one.shape),
            or_number=one.or_number or other.or_number,
            learnt=one.learnt or other.learnt,
            new=one.new and other.new,
        )
    if isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
        return tuple(map(either, one, other))
    return one if one is other else UNKNOWN
