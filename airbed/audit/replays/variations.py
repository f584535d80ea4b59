"""The two ways in which the audit varies a node's inbox: turning a BS's antennas, and taking one drop."""

from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from airlink.arrays import Complex, herm
from airlink.wire.messages import Order, Record, Reply


class Rotation:
    """A BS hears U Y for Y and knows U R Uᴴ for R. It must send U X, show U W, and change nothing else.

    U is a uniformly random unitary matrix, drawn afresh for each drop, and from no seed.
    """

    def __init__(self, antennas: int) -> None:
        self._antennas = antennas
        self._drawn: tuple[int, Complex] | None = None  # with the first drop of its batch

    def order(self, order: Order) -> Order:
        if self._drawn is None or self._drawn[0] != order.slot.drop:
            self._drawn = order.slot.drop, _unitary(order.drops, self._antennas)
        U = self._drawn[1]
        known = order.statistics
        if known and known.R is not None:
            known = replace(known, R=U[:, None] @ known.R @ herm(U)[:, None])
        return replace(order, blocks=tuple(replace(b, Y=U @ b.Y) for b in order.blocks), statistics=known)

    def reply(self, reply: Reply) -> Reply:
        assert self._drawn is not None
        U = self._drawn[1]
        X, W = (None if array is None else U @ array for array in (reply.X, reply.feedback))
        return replace(reply, X=X, feedback=W)


def _unitary(drops: int, size: int) -> Complex:
    gaussian = np.random.default_rng().standard_normal((drops, size, 2 * size)).view(np.complex128)
    Q, R = np.linalg.qr(gaussian)
    diagonal = np.diagonal(R, axis1=1, axis2=2)
    uniform: Complex = Q * (diagonal / np.abs(diagonal))[:, None]  # without QR's preference for phases
    return uniform


class OneDrop:
    """One drop of a batch, as a batch of its own. Every array on the wire has a first axis of drops."""

    def __init__(self, drop: int, batch: range) -> None:
        self.drop = drop
        self._row = slice(drop - batch.start, drop - batch.start + 1)

    def order(self, order: Order) -> Order:
        alone: Order = self._cut(order)
        alone.slot = replace(order.slot, drop=self.drop)
        alone.drops = 1
        return alone

    def reply(self, reply: Reply) -> Reply:
        alone: Reply = self._cut(reply)
        return alone

    def _cut(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, np.ndarray):
            return value[self._row]
        if isinstance(value, tuple):
            return tuple(map(self._cut, value))
        if isinstance(value, dict):
            return {key: self._cut(item) for key, item in value.items()}
        if isinstance(value, Record):
            return type(value)(*map(self._cut, astuple(value)))
        return value
