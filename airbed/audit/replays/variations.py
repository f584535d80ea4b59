"""The ways in which the audit varies a node's inbox: turning a BS's antennas, and looking at one drop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from airlink.arrays import Complex, herm
from airlink.entropy import Streams
from airlink.subcarriers import with_axis
from airlink.wire.messages import Order, Record, Reply, Slot

Rows = slice | list[int]
_SINGLE_PRECISION = 1e-3  # no larger gap comes of that alone


class Rotation:
    """A BS hears U Y for Y and knows U R Uᴴ for R. It must turn X, W and V by U, and nothing else.

    U is a uniformly random unitary matrix, and `key` gives one for each drop. Each line of sight is turned
    by U too, and by a phase of its own, so that a BS cannot state its channel's phase relative to it.
    With `known_los` it is the mean of what the BS hears, so it gets no such phase.
    """

    def __init__(self, antennas: int, key: bytes, known_los: bool = False) -> None:
        self._known_los = known_los
        self._antennas = antennas
        self._streams = Streams(key)
        self._drops = range(0)
        self._U: Complex = np.empty(0, complex)  # [drop, 1, M, M], for those drops

    def order(self, order: Order) -> Order:
        if self._drops != (drops := range(order.slot.drop, order.slot.drop + order.drops)):
            self._drops = drops
            self._U = _unitary(self._streams.gaussian(drops, (self._antennas,) * 2))[:, None]
        turned = replace(order, blocks=tuple(replace(block, Y=self._turn(block.Y)) for block in order.blocks))
        if (known := order.statistics) and known.R is not None:
            turned.statistics = replace(known, R=self._U @ known.R @ herm(self._U))
            if known.los is not None:
                phases = np.sign(self._streams.gaussian(drops, (known.los.shape[1], 1, 1), "los"))
                turned.statistics.los = self._U @ known.los * (1 if self._known_los else phases)
        return turned

    def pair(self, again: Reply, sent: Reply) -> tuple[Reply, Reply]:
        X, W, V = (
            None if array is None else self._turn(array) for array in (sent.X, sent.feedback, sent.uplink)
        )
        return again, replace(sent, X=X, feedback=W, uplink=V)

    def _turn(self, array: Complex) -> Complex:
        """[drop, …, M, ·] by each drop's U."""
        return (self._U @ with_axis(array)).reshape(array.shape)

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


def split(value: Any, choices: Sequence[Rows]) -> Sequence[Any]:
    """A copy of a message, or of any part of it, for each choice of rows. Every array has drops first."""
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


def split_order(order: Order, choices: Sequence[Rows]) -> Sequence[Order]:
    """Each has the whole plan, which is the set-up's."""
    parts: Sequence[Order] = split(replace(order, plan=()), choices)
    for part in parts:
        part.plan = order.plan
    return parts


def rows_of(drops: Sequence[int], slot: Slot) -> list[Rows]:
    """Each of these drops' own row, in a message of that slot."""
    return [slice(drop - slot.drop, drop - slot.drop + 1) for drop in drops]


def each_alone(order: Order, drops: Sequence[int]) -> Sequence[Order]:
    """The order that each of these drops would get as a batch of its own."""
    parts = split_order(order, rows_of(drops, order.slot))
    for drop, part in zip(drops, parts, strict=True):
        part.slot = replace(order.slot, drop=drop)
        part.drops = 1
    return parts


class OneDrop:
    """One drop of a batch, as a batch of its own."""

    def __init__(self, drop: int, batch: range) -> None:
        self.drop = drop
        self.batch = batch
        self._rows = [drop - batch.start]

    def order(self, order: Order) -> Order:
        return _unmasked(each_alone(order, [self.drop])[0])

    def pair(self, again: Reply, sent: Reply) -> tuple[Reply, Reply]:
        return again, self._own(sent)

    def _own(self, reply: Reply) -> Reply:
        """This drop's part of a batch's reply."""
        own: Reply = split(reply, [self._rows])[0]
        if own.silent is not None and own.silent.all():
            own = replace(own, X=None, scalars={})
        return replace(own, silent=None)


def _unmasked(order: Order) -> Order:
    """An order whose rows are all of one drop, as the air would send it: with no block that it missed."""
    arrived = [block for block in order.blocks if block.missed is None or not block.missed.all()]
    return replace(order, blocks=tuple(replace(block, missed=None) for block in arrived))


class Copies(OneDrop):
    """One drop in its place in the batch, where every other drop hears the same as it does."""

    def order(self, order: Order) -> Order:
        return _unmasked(split_order(order, [self._rows * len(self.batch)])[0])

    def pair(self, again: Reply, sent: Reply) -> tuple[Reply, Reply]:
        return self._own(again), self._own(sent)
