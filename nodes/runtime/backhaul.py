"""From what a scheme's `backhaul` returns to parcels, and from parcels to what the scheme is given."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.names import BS, CPU, UE, along, index_of, is_node, is_trace_name, role_of
from airlink.retired import Retired
from airlink.settings import PublicSettings
from airlink.wire import parcels
from airlink.wire.messages import NEXT, PLANNING, Order, Parcel
from nodes.interface.phases import Messages, MessagesBySender, Phase
from nodes.runtime.outputs import SchemeError, checked


def pack(
    sender: str, setup: PublicSettings, phase: Phase, order: Order, outgoing: object
) -> Iterator[Parcel]:
    """Planning is never quantised: statistics span too many orders of magnitude."""
    if not isinstance(outgoing, Mapping):
        raise SchemeError(
            'backhaul() must return arrays by the name of their receiver, as in {"cpu": array}.'
        )
    planning = phase.kind == PLANNING
    for named, message in outgoing.items():
        if (peer := _receiver(sender, named, setup, phase)) is None:
            continue
        several = isinstance(message, Mapping)
        for name, given in message.items() if several else [("", message)]:
            if several and not (isinstance(name, str) and is_trace_name(name)):
                raise SchemeError(
                    f"backhaul() sends {named} an array called {name!r}. Name it in 1 to 64 letters."
                )
            what = f"What backhaul() sends to {named}" + (f" as {name!r}" if several else "")
            if planning and np.shape(given)[:1] != (1,):
                raise SchemeError(
                    f"{what} has the shape {np.shape(given)}. Planning is for one set-up, so it needs a "
                    "first axis of length 1, as array[None] gives."
                )
            shape = (order.drops, *np.shape(given)[1:])
            if not all(shape):
                raise SchemeError(f"{what} is empty: {shape}. Leave {name or named} out.")
            kind = float if (several or planning) and not np.iscomplexobj(given) else complex
            array = checked(what, given, shape, "[drop, …]", kind, limit=math.inf)
            yield parcels.wrap(peer, order.slot, array, 0 if planning else setup.backhaul_bits, name)


def _receiver(sender: str, named: object, setup: PublicSettings, phase: Phase) -> str | None:
    """The receiver as the air knows it. None for what the last BS of a chain passes on."""
    if named == CPU != sender and setup.has_cpu:
        return CPU
    if phase.chain:
        stripe = along([f"{BS}-{index_of(sender) + step}" for step in (-1, 1)], phase.chain)
        if named not in (NEXT, stripe[1]):
            raise SchemeError(
                f'backhaul() sends to {named!r}. In a chain, a BS sends to "next" or to its CPU.'
            )
        return NEXT if _exists(stripe[1], BS, setup.bs) else None
    reaches_ues = (sender, phase.kind) == (CPU, PLANNING)
    counts = {BS: setup.bs, UE: setup.ues if reaches_ues else 0}
    if isinstance(named, str) and named != sender and any(_exists(named, *one) for one in counts.items()):
        return named
    known = [f"{role}-0 to {role}-{count - 1}" for role, count in counts.items() if count]
    if setup.has_cpu and sender != CPU:
        known.append(CPU)
    hint = "" if reaches_ues else " Only the CPU reaches a UE, and only in planning."
    raise SchemeError(
        f"backhaul() sends to {named!r}, which it cannot reach. It can send to {' and '.join(known)}, but "
        f"not to itself.{hint}"
    )


def _exists(node: str, role: str, count: int) -> bool:
    return is_node(node) and role_of(node) == role and index_of(node) < count


def unpack(
    received: Iterable[Parcel], into: Messages, setup: PublicSettings, drops: int | None = None
) -> None:
    """Each array is a copy. With `drops` it is a plan's, and a read-only view with a row for each drop."""
    by_sender = dict if Retired.UNSEEN_SLIPS in setup.retired else MessagesBySender
    for parcel in received:
        array: NDArray[Any] = parcels.unwrap(parcel)
        array = array.copy() if drops is None else np.broadcast_to(array, (drops, *array.shape[1:]))
        senders = into.setdefault(parcel.phase, by_sender())
        if not parcel.name:
            senders[parcel.peer] = array
        elif isinstance(message := senders.setdefault(parcel.peer, {}), dict):
            message[parcel.name] = array
