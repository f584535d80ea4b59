"""The ways in which the audit varies a node's inbox: turning a BS's antennas, and looking at one drop."""

from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from airlink.arrays import Complex, herm
from airlink.entropy import Streams
from airlink.subcarriers import with_axis
from airlink.wire.messages import Order, Record, Reply

_SINGLE_PRECISION = 1e-3  # no larger gap comes of that alone


class Rotation:
    """A BS hears U Y for Y and knows U R Uᴴ for R. It must turn X, W and V by U, and nothing else.

    U is a uniformly random unitary matrix. `key` gives one for each drop.
    """

    def __init__(self, antennas: int, key: bytes) -> None:
        self._antennas = antennas
        self._key = key
        self._drawn: tuple[tuple[int, int], Complex] | None = None  # with its first drop and their number

    def order(self, order: Order) -> Order:
        if self._drawn is None or self._drawn[0] != (order.slot.drop, order.drops):
            drops = range(order.slot.drop, order.slot.drop + order.drops)
            self._drawn = (
                (drops.start, len(drops)),
                _unitary(Streams(self._key).gaussian(drops, (self._antennas,) * 2)),
            )
        U = self._drawn[1]
        known = order.statistics
        if known and known.R is not None:
            known = replace(known, R=U[:, None] @ known.R @ herm(U)[:, None])
        return replace(order, blocks=tuple(replace(b, Y=U @ b.Y) for b in order.blocks), statistics=known)

    def pair(self, again: Reply, sent: Reply) -> tuple[Reply, Reply]:
        assert self._drawn is not None
        U = self._drawn[1]
        X, W, V = (
            None if array is None else (U[:, None] @ with_axis(array)).reshape(array.shape)
            for array in (sent.X, sent.feedback, sent.uplink)
        )
        return again, replace(sent, X=X, feedback=W, uplink=V)

    def cause(self, again: Reply, sent: Reply, gap: float) -> str:
        """The likely one, as far as the difference shows it."""
        got = again.feedback
        was = sent.feedback
        due = self.pair(again, sent)[1].feedback
        if sent.parcels:
            return "What it puts on the backhaul turns with its antennas, as a channel or a precoder does."
        if gap < _SINGLE_PRECISION:
            return (
                "So small a difference may be rounding: look for single precision, or a solver's tolerance."
            )
        if got is None or was is None or due is None or got.shape != due.shape or _alike(got, due):
            return (
                "Look in downlink() or in V for an index into the antennas, or for a W far over the power "
                "limit."
            )
        if _alike(got, was):
            return "Its precoder ignores what it heard, as with a random or a fixed start."
        if any(W.any() and not W.any(axis=(0, 2)).all() for W in with_axis(was)):
            return "Its precoder leaves some antennas silent, as antenna selection does."
        if _alike(got * np.exp(1j * np.angle(np.sum(got.conj() * due, axis=-2, keepdims=True))), due):
            return (
                "Only the phase of each column of its precoder differs. An SVD, an eigenvector or a QR "
                "leaves that to the order of the antennas: fix it by something that the BS has heard."
            )
        return (
            "Look for a step that treats antennas one by one: antenna selection, a limit per antenna, the "
            "columns of an SVD, a codebook, random numbers or a neural network."
        )


def _alike(got: Complex, due: Complex) -> bool:
    return bool(np.abs(got - due).max() <= 1e-6 * np.abs(due).max())


def _unitary(gaussian: Complex) -> Complex:
    Q, R = np.linalg.qr(gaussian)
    diagonal = np.diagonal(R, axis1=1, axis2=2)
    uniform: Complex = Q * (diagonal / np.abs(diagonal))[:, None]  # without QR's preference for phases
    return uniform


class OneDrop:
    """One drop of a batch, as a batch of its own."""

    def __init__(self, drop: int, batch: range) -> None:
        self.drop = drop
        self.batch = batch
        self._rows = [drop - batch.start]

    def order(self, order: Order) -> Order:
        alone = _take_of_order(order, self._rows)
        alone.slot = replace(order.slot, drop=self.drop)
        alone.drops = 1
        return alone

    def pair(self, again: Reply, sent: Reply) -> tuple[Reply, Reply]:
        return again, _take(sent, self._rows)


class Copies(OneDrop):
    """One drop in its place in the batch, where every other drop hears the same as it does."""

    def order(self, order: Order) -> Order:
        return _take_of_order(order, self._rows * len(self.batch))

    def pair(self, again: Reply, sent: Reply) -> tuple[Reply, Reply]:
        return _take(again, self._rows), _take(sent, self._rows)


def _take_of_order(order: Order, rows: list[int]) -> Order:
    taken: Order = _take(replace(order, plan=()), rows)
    taken.plan = order.plan  # it is the set-up's
    return taken


def _take(value: Any, rows: list[int]) -> Any:
    """Every array on the wire has a first axis of drops."""
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, tuple):
        return tuple(_take(item, rows) for item in value)
    if isinstance(value, dict):
        return {key: _take(item, rows) for key, item in value.items()}
    if isinstance(value, Record):
        return type(value)(*(_take(item, rows) for item in astuple(value)))
    return value
