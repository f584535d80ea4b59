"""A node's state machine: an order goes in, a reply comes out. It does no I/O.

It turns orders into calls of the scheme, and holds the rules for missing blocks, so that every
scheme follows them.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np

from airlink import data_phase
from airlink.arrays import Complex, Flags, Real, herm
from airlink.names import BS, UE, index_of, role_of
from airlink.retired import Retired
from airlink.settings import LARGEST_ENERGY
from airlink.subcarriers import precode
from airlink.wire.messages import (
    DATA,
    DATA_REPORT,
    DOWNLINK,
    FEEDBACK,
    PLANNING,
    UPLINK,
    UPLINK_DATA,
    Failure,
    Order,
    Parcel,
    Reply,
    Slot,
    Welcome,
)
from nodes.interface.context import Context
from nodes.interface.phases import BadScheme, Messages, MessagesByPhase
from nodes.interface.roles import NodeBase
from nodes.interface.state import block_for, skipping_drops
from nodes.loading.failures import cause_of, describe
from nodes.runtime import backhaul, kept
from nodes.runtime.leftovers import let_go
from nodes.runtime.outputs import SchemeError, checked
from nodes.runtime.returns import call_to_store, check_reported
from nodes.scheme import BaseStation, CentralUnit, Heard, Phase, Scheme, UserEquipment

_Node = TypeVar("_Node", bound=NodeBase)
_Shown = tuple[Complex, Complex | None]  # W and V, or v and x; the second only where the uplink is scored


class Node:
    def __init__(
        self,
        name: str,
        welcome: Welcome,
        scheme: Scheme,
        files: Mapping[str, bytes] | None = None,
        trusted: bool = False,
    ) -> None:
        """A `trusted` scheme is Airbed's own, and leaves nothing open."""
        self._trusted = trusted
        self._name = name
        self._welcome = welcome
        self._scheme = scheme
        self._files = files or {}
        self._driver: _Driver | None = None
        self._last: Reply | None = None

    def obey(self, order: Order) -> Reply | Failure:
        if self._last is not None and self._last.slot == order.slot:
            return self._last  # repeated after a reconnection
        if self._driver is None or self._driver.drops.start != order.slot.drop or order.kind == PLANNING:
            self.end_batch()
            self._driver = self._begin(order)
        answer = self._carry_out(self._driver, order)
        if order.kind == PLANNING:
            self.end_batch()  # each such order brings all that it needs
        return answer

    def end_batch(self) -> None:
        """Drop the scheme's object. Call it before this node is dropped."""
        held: list[object] = [self._driver]
        self._driver = None
        if held[0] and not self._trusted:
            let_go(held)

    def _carry_out(self, driver: "_Driver", order: Order) -> Reply | Failure:
        driver.context.iteration = order.slot.iteration
        driver.method = ""
        try:
            self._last = driver.obey(order)
        except (SchemeError, BadScheme) as error:
            return Failure(f"{self._name} failed in {driver.place(order)}: {error}")
        except (Exception, SystemExit) as error:
            return Failure(
                f"{self._name} failed in {driver.place(order)}:\n{describe(error)}", cause=cause_of(error)
            )
        if driver.context.traced:
            self._last.traces = driver.context.take_traces()
        return self._last

    def _begin(self, order: Order) -> "_Driver":
        kind = {BS: _BsDriver, UE: _UeDriver}.get(role_of(self._name), _CpuDriver)
        drops = range(order.slot.drop, order.slot.drop + order.drops)
        context = Context.of(self._welcome, drops)
        context.files = self._files
        context.statistics = order.statistics
        context.planning = order.kind == PLANNING
        if self._scheme.planning:
            context.plan = MessagesByPhase(self._scheme.planning, "planning")
            received = (one for one in order.plan if one.peer != self._name)
            backhaul.unpack(received, context.plan, context.setup, order.drops)
        own = [one for one in order.plan if one.peer == self._name]
        return kind(context, self._scheme, self._name, drops, own)


class _Driver:
    """Calls one object of the scheme, for one batch."""

    def __init__(self, context: Context, scheme: Scheme, name: str, drops: range, own: list[Parcel]) -> None:
        """`own` is what the scheme's object has kept from planning."""
        self.context = context
        self.scheme = scheme
        self.name = name
        self.index = index_of(name)
        self._kept = own
        self.drops = drops
        self.method = ""  # of the scheme, while one runs that belongs to no phase
        self._start_uplinks = _uplinks(scheme.start)
        self._iteration_uplinks = _uplinks(scheme.iteration)
        self._sees_slips = Retired.UNSEEN_SLIPS not in context.setup.retired
        self._phases = (*scheme.planning, *scheme.start, *scheme.iteration)
        self._heard = Heard(-1)
        self._missed: dict[str, Flags] = {}  # by phase: the drops that its block in `_heard` lacks
        self._shown: list[Complex] = []
        self._final: dict[int, list[Complex]] = {}

    def obey(self, order: Order) -> Reply:
        raise NotImplementedError

    def place(self, order: Order) -> str:
        """Where in the schedule this node is, for an error."""
        return f"iteration {self.context.iteration}, {self.method}" if self.method else str(order.slot)

    def _hear(self, order: Order, iteration: int) -> Heard:
        """What has arrived for this iteration. Anything from another is discarded.

        The arrays are copies, so that a scheme may edit them on every back end.
        """
        if self._heard.iteration != iteration:
            self._heard = Heard(iteration, backhaul=self._planned())
            self._missed = {}
        heard = self._heard
        for block in order.blocks:
            if block.iteration == iteration:
                heard.Y[block.phase] = block_for(self.scheme.bs, block.Y, block.missed)
                if block.beta is not None:
                    heard.beta[block.phase] = block.beta[:, None, None].copy()
                if block.missed is not None:
                    self._missed[block.phase] = block.missed
        if order.parcels:
            received = (one for one in order.parcels if one.iteration == iteration)
            backhaul.unpack(received, heard.backhaul, self.context.setup)
        return heard

    def _planned(self) -> Messages:
        """What `heard.backhaul` begins with."""
        if not (self._heard.backhaul or self.context.plan or self._heard.iteration < 0):
            return self._heard.backhaul  # most schemes never fill it
        messages = MessagesByPhase(self._phases, "this scheme") if self._sees_slips else {}
        if self.context.plan:
            messages.update(self.context.plan)
        return messages

    def _call_to_store(
        self, skipped: Flags | None, node: NodeBase, hook: Callable[..., object], *arguments: object
    ) -> None:
        """Call `start`, `update` or `learn`, but for the `skipped` drops."""
        if self._sees_slips:
            skipping_drops(skipped, node, call_to_store, node, hook, *arguments)
        else:
            skipping_drops(skipped, node, hook, *arguments)

    def _make(self, kind: type[_Node]) -> _Node:
        node = kind(self.context, self.index, self.drops)
        kept.restore(node, self._kept)
        return node

    def _send(self, order: Order, node: BaseStation | CentralUnit) -> Reply:
        """A backhaul phase, in planning or in the drops, once `_hear` has taken the order."""
        name = order.slot.phase
        phase = next(one for one in self._phases if one.name == name)
        before = kept.watch(node) if order.kind == PLANNING else None
        sent = list(
            backhaul.pack(self.name, self.context.setup, phase, order, node.backhaul(name, self._heard))
        )
        if before is not None:
            sent += kept.changes(self.name, node, before, order.slot)
        return Reply(order.slot, parcels=tuple(sent))

    def _keep_settled(self, settled: Flags) -> None:
        """Remember what each drop showed when it settled, for the data phase."""
        for drop in np.flatnonzero(settled) if self._shown else ():
            if drop not in self._final:
                self._final[int(drop)] = [array[drop].copy() for array in self._shown]

    def _show(self, downlink: Complex, uplink: Complex | None, final: bool) -> _Shown:
        """For scoring: the present arrays, which are copies already, or the `final` ones of each drop."""
        self._shown = [downlink] if uplink is None else [downlink, uplink]
        for drop, rows in self._final.items() if final else ():
            for array, row in zip(self._shown, rows, strict=True):
                array[drop] = row
        return downlink, uplink


def _uplinks(phases: tuple[Phase, ...]) -> tuple[str, ...]:
    return tuple(phase.name for phase in phases if phase.kind == UPLINK)


class _BsDriver(_Driver):
    @cached_property
    def bs(self) -> BaseStation:
        return self._make(self.scheme.bs)

    @cached_property
    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of W, and of a block."""
        setup = self.context.setup
        D, M = len(self.drops), setup.bs_antennas[self.index]
        return (D, *setup.precoder_axes, M, sum(setup.streams)), (D, M, setup.pilot_length)

    @cached_property
    def _axes(self) -> str:
        band = "subcarrier, " if self.context.setup.wideband else ""
        return f"[drop, {band}BS antenna, UE or stream]"

    def _W(self, method: object = None) -> Complex:
        return checked("W", self.bs.W, self._shapes[0], self._axes, method=method)

    def _design(self, W: Complex, final: bool = False) -> _Shown:
        V = None
        if self.context.setup.uplink:
            V = checked("V", self.bs.V, self._shapes[0], self._axes)
        return self._show(W, V, final)

    def _learn(self, order: Order) -> Complex:
        """Before a DL: call `start` or `update` on what came in the iteration before. Returns W."""
        iteration = order.slot.iteration
        heard = self._hear(order, iteration - 1 if iteration else 0)
        self.context.iteration = heard.iteration
        self.method = "update()" if iteration else "start()"
        method = self.bs.update if iteration else self.bs.start
        needed = self._iteration_uplinks if iteration else self._start_uplinks
        if heard.Y.keys() >= {*needed}:
            missed = self._missed and [drops for phase, drops in self._missed.items() if phase in needed]
            self._call_to_store(np.any(missed, axis=0) if missed else None, self.bs, method, heard)
        W = self._W(method)  # a W that is wrong now is that method's doing
        self.context.iteration = iteration
        self.method = ""
        return W

    def obey(self, order: Order) -> Reply:
        slot = order.slot
        scheme = self.scheme
        bs = self.bs
        if order.settled is not None:
            self._keep_settled(order.settled)
        if slot.phase == DATA:
            W, V = self._design(self._W(), final=True)
            symbols = data_phase.symbols(self.context.setup, self.context.shared_key, self.drops)
            return Reply(slot, precode(W, symbols), W, uplink=V)
        if order.kind == DOWNLINK:
            W = self._learn(order)
            what = "The block from downlink()"
            axes = "[drop, BS antenna, τ]"
            X = checked(what, bs.downlink(), self._shapes[1], axes, method=bs.downlink)
            if type(bs).downlink is not BaseStation.downlink:  # it may have changed W
                W = self._W(bs.downlink)
            W, V = self._design(W)
            return Reply(slot, X, W, uplink=V)
        heard = self._hear(order, slot.iteration)
        if order.kind == PLANNING:
            return self._send(order, bs)
        phases = scheme.start if any(p.name == slot.phase for p in scheme.start) else scheme.iteration
        earlier = phases[: [p.name for p in phases].index(slot.phase)]
        whole = heard.Y.keys() >= {*_uplinks(earlier)}
        return self._send(order, bs) if whole else Reply(slot)


class _UeDriver(_Driver):
    _learnt_in = -1
    _unheard: Flags | None = None  # the drops that lack that iteration's DL, which others have

    @cached_property
    def ue(self) -> UserEquipment:
        return self._make(self.scheme.ue)

    @cached_property
    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of v, and of a block."""
        setup = self.context.setup
        rows = (len(self.drops), setup.ue_antennas[self.index])
        return (*rows, setup.streams[self.index]), (*rows, setup.pilot_length)

    def _design(self, final: bool = False) -> _Shown:
        axes = "[drop, UE antenna, stream]"
        v = checked("v", self.ue.v, self._shapes[0], axes, method=self.ue.learn)
        x = checked("x", self.ue.x, self._shapes[0], axes) if self.context.setup.uplink else None
        return self._show(v, x, final)

    def _data(self, slot: Slot, Y: Complex | None) -> Reply:
        """It measures the DL's test symbols in Y, if that has come, or it sends its own."""
        v, x = self._design(final=True)
        reply = Reply(slot, feedback=v, uplink=x)
        symbols = data_phase.symbols(self.context.setup, self.context.shared_key, self.drops, self.index)
        if slot.phase == UPLINK_DATA and x is not None:
            reply.X = x @ symbols
        elif Y is not None:
            reply.scalars = data_phase.measure(symbols, herm(v) @ Y, self.context.setup.subcarriers)
        return reply

    def _block(self, what: str, method: Callable[..., object], *arguments: object) -> Complex:
        return checked(what, method(*arguments), self._shapes[1], "[drop, UE antenna, τ]", method=method)

    def _report(self) -> dict[str, Real]:
        scalars = {}
        for name, given in self.ue.report(self._iteration_uplinks).items():
            what = f"The power that report() gives for {name!r}"
            shape = (len(self.drops),)
            scalars[name] = checked(what, given, shape, "[drop]", float, self.ue.report, LARGEST_ENERGY**2)
            if min(scalars[name].tolist()) < 0:
                raise SchemeError(f"{what} is negative.")
        if self._sees_slips:
            check_reported(scalars, self._iteration_uplinks, self.ue.report)
        return scalars

    def _answer_downlink(self, order: Order, reply: Reply) -> None:
        """With its report or its uplink block, in the drops that have heard the DL."""
        if order.kind == FEEDBACK:
            reply.scalars = self._report()
        else:
            beta = {name: x[:, None, None].copy() for name, x in order.beta.items()}
            reply.X = self._block("The block from uplink()", self.ue.uplink, order.slot.phase, beta)
        if self._unheard is not None:
            reply.silent = self._unheard
            for array in reply.scalars.values() if reply.X is None else (reply.X,):
                array[reply.silent] = 0

    def obey(self, order: Order) -> Reply:
        slot = order.slot
        ue = self.ue
        if order.settled is not None:
            self._keep_settled(order.settled)
        blocks = {block.phase: block for block in order.blocks if block.iteration == slot.iteration}
        if slot.phase in (DATA_REPORT, UPLINK_DATA):
            return self._data(slot, blocks[DATA].Y if DATA in blocks else None)
        if "dl" in blocks:
            self.method = "learn()"
            self._unheard = blocks["dl"].missed
            Y = block_for(type(ue), blocks["dl"].Y, self._unheard)
            self._call_to_store(self._unheard, ue, ue.learn, Y, slot.iteration)
            self.method = ""
            self._learnt_in = slot.iteration

        reply = Reply(slot)
        if slot.phase in self._start_uplinks:
            reply.X = self._block("The block from sounding()", ue.sounding, slot.phase)
        elif self._learnt_in == slot.iteration:
            skipping_drops(self._unheard, ue, self._answer_downlink, order, reply)
        if order.feedback:
            reply.feedback, reply.uplink = self._design()
        return reply


class _CpuDriver(_Driver):
    @cached_property
    def cpu(self) -> CentralUnit:
        assert self.scheme.cpu is not None
        return self._make(self.scheme.cpu)

    def obey(self, order: Order) -> Reply:
        self._hear(order, order.slot.iteration)
        return self._send(order, self.cpu)
