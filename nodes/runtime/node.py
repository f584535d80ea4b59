"""A node's state machine: an order goes in, a reply comes out. It does no I/O.

It turns orders into calls of the scheme, and holds the rules for missing blocks, so that every
scheme follows them.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from airlink.arrays import Complex, Flags, Real
from airlink.names import BS, CPU, UE, index_of, role_of
from airlink.settings import LARGEST_ENERGY
from airlink.wire import parcels
from airlink.wire.messages import (
    DATA,
    DATA_REPORT,
    DOWNLINK,
    FEEDBACK,
    UPLINK,
    Failure,
    Order,
    Reply,
    Welcome,
)
from nodes.interface.context import Context
from nodes.interface.phases import BadScheme
from nodes.loading.failures import cause_of, describe
from nodes.runtime.outputs import SchemeError, checked
from nodes.scheme import BaseStation, CentralUnit, Heard, Phase, Scheme, UserEquipment
from nodes.signals import data_phase


class Node:
    def __init__(
        self, name: str, welcome: Welcome, scheme: Scheme, files: Mapping[str, bytes] | None = None
    ) -> None:
        self._name = name
        self._welcome = welcome
        self._scheme = scheme
        self._files = files or {}
        self._role: _Role | None = None
        self._last: Reply | None = None

    def obey(self, order: Order) -> Reply | Failure:
        if self._last is not None and self._last.slot == order.slot:
            return self._last  # repeated after a reconnection
        if self._role is None or self._role.drops.start != order.slot.drop:
            self._role = self._begin(order)
        role = self._role
        role.context.iteration = order.slot.iteration
        role.method = ""
        try:
            self._last = role.obey(order)
        except (SchemeError, BadScheme) as error:
            return Failure(f"{self._name} failed in {role.place(order)}: {error}")
        except (Exception, SystemExit) as error:
            return Failure(
                f"{self._name} failed in {role.place(order)}:\n{describe(error)}", cause=cause_of(error)
            )
        if role.context.traced:
            self._last.traces = role.context.take_traces()
        return self._last

    def _begin(self, order: Order) -> "_Role":
        kind = {BS: _Station, UE: _Terminal}.get(role_of(self._name), _Centre)
        drops = range(order.slot.drop, order.slot.drop + order.drops)
        context = Context.of(self._welcome, drops)
        context.files = self._files
        context.statistics = order.statistics
        return kind(context, self._scheme, index_of(self._name), drops)


class _Role:
    def __init__(self, context: Context, scheme: Scheme, index: int, drops: range) -> None:
        self.context = context
        self.scheme = scheme
        self.index = index
        self.drops = drops
        self.method = ""  # of the scheme, while one runs that belongs to no phase
        self._start_uplinks = _uplinks(scheme.start)
        self._iteration_uplinks = _uplinks(scheme.iteration)
        self._heard = Heard(-1)
        self._shown: Complex | None = None
        self._final: dict[int, Complex] = {}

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
            self._heard = Heard(iteration)
        heard = self._heard
        for block in order.blocks:
            if block.iteration == iteration:
                heard.Y[block.phase] = block.Y.copy()
                if block.beta is not None:
                    heard.beta[block.phase] = block.beta[:, None, None].copy()
        for parcel in order.parcels:
            if parcel.iteration == iteration:
                heard.backhaul.setdefault(parcel.phase, {})[parcel.peer] = parcels.unwrap(parcel).copy()
        return heard

    def _post(self, order: Order, arrays: Mapping[str, Complex]) -> Reply:
        setup = self.context.setup
        sent = []
        if not isinstance(arrays, Mapping):
            raise SchemeError(
                'backhaul() must return arrays by the name of their receiver, as in {"cpu": array}.'
            )
        for peer, array in arrays.items():
            if peer not in self._wired:
                raise SchemeError(
                    f"backhaul() sends to {peer!r}, which is neither another BS nor this scheme's CPU."
                )
            shape = (len(self.drops), *np.shape(array)[1:])
            if not all(shape):
                raise SchemeError(f"What backhaul() sends to {peer} is empty: {shape}. Leave {peer} out.")
            array = checked(f"What backhaul() sends to {peer}", array, shape, "[drop, …]", limit=math.inf)
            sent.append(parcels.wrap(peer, order.slot, array, setup.backhaul_bits))
        return Reply(order.slot, parcels=tuple(sent))

    @cached_property
    def _wired(self) -> set[str]:
        own = f"{BS}-{self.index}" if isinstance(self, _Station) else CPU
        return {node for node in self.context.setup.nodes if role_of(node) != UE} - {own}

    def _keep_settled(self, settled: Flags) -> None:
        """Remember the W or v with which each drop settled, for the data phase."""
        if self._shown is not None:
            for drop in np.flatnonzero(settled):
                if drop not in self._final:
                    self._final[int(drop)] = self._shown[drop].copy()

    def _show(self, array: Complex, final: bool = False) -> Complex:
        """W or v for scoring: the present one, which is a copy already, or the `final` one of each drop."""
        self._shown = array
        if final:
            for drop, kept in self._final.items():
                self._shown[drop] = kept
        return self._shown


def _uplinks(phases: tuple[Phase, ...]) -> set[str]:
    return {phase.name for phase in phases if phase.kind == UPLINK}


class _Station(_Role):
    @cached_property
    def bs(self) -> BaseStation:
        return self.scheme.bs(self.context, self.index, self.drops)

    @cached_property
    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of W, and of a block."""
        setup = self.context.setup
        rows = (len(self.drops), setup.bs_antennas[self.index])
        return (*rows, sum(setup.streams)), (*rows, setup.pilot_length)

    def _W(self, method: object = None) -> Complex:
        return checked("W", self.bs.W, self._shapes[0], "[drop, BS antenna, UE or stream]", method=method)

    def _learn(self, order: Order) -> Complex:
        """Before a DL: call `start` or `update` on what came in the iteration before. Returns W."""
        iteration = order.slot.iteration
        heard = self._hear(order, iteration - 1 if iteration else 0)
        self.context.iteration = heard.iteration
        self.method = "update()" if iteration else "start()"
        method = self.bs.update if iteration else self.bs.start
        if heard.Y.keys() >= (self._iteration_uplinks if iteration else self._start_uplinks):
            method(heard)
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
            W = self._show(self._W(), final=True)
            symbols = data_phase.symbols(self.context.setup, self.context.shared_key, self.drops)
            return Reply(slot, W @ symbols, W)
        if order.kind == DOWNLINK:
            W = self._learn(order)
            what = "The block from downlink()"
            axes = "[drop, BS antenna, τ]"
            X = checked(what, bs.downlink(), self._shapes[1], axes, method=bs.downlink)
            if type(bs).downlink is not BaseStation.downlink:  # it may have changed W
                W = self._W(bs.downlink)
            return Reply(slot, X, self._show(W))
        heard = self._hear(order, slot.iteration)
        phases = scheme.start if any(p.name == slot.phase for p in scheme.start) else scheme.iteration
        earlier = phases[: [p.name for p in phases].index(slot.phase)]
        whole = heard.Y.keys() >= _uplinks(earlier)
        return self._post(order, bs.backhaul(slot.phase, heard) if whole else {})


class _Terminal(_Role):
    _learnt_in = -1

    @cached_property
    def ue(self) -> UserEquipment:
        return self.scheme.ue(self.context, self.index, self.drops)

    @cached_property
    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of v, and of a block."""
        setup = self.context.setup
        rows = (len(self.drops), setup.ue_antennas[self.index])
        return (*rows, setup.streams[self.index]), (*rows, setup.pilot_length)

    def _v(self) -> Complex:
        return checked("v", self.ue.v, self._shapes[0], "[drop, UE antenna, stream]", method=self.ue.learn)

    def _block(self, what: str, method: Callable[..., object], *arguments: object) -> Complex:
        return checked(what, method(*arguments), self._shapes[1], "[drop, UE antenna, τ]", method=method)

    def _report(self) -> dict[str, Real]:
        phases = tuple(phase.name for phase in self.scheme.iteration if phase.kind == UPLINK)
        scalars = {}
        for name, given in self.ue.report(phases).items():
            what = f"The power that report() gives for {name!r}"
            shape = (len(self.drops),)
            scalars[name] = checked(what, given, shape, "[drop]", float, self.ue.report, LARGEST_ENERGY**2)
            if (scalars[name] < 0).any():
                raise SchemeError(f"{what} is negative.")
        return scalars

    def obey(self, order: Order) -> Reply:
        slot = order.slot
        ue = self.ue
        if order.settled is not None:
            self._keep_settled(order.settled)
        blocks = {block.phase: block.Y for block in order.blocks if block.iteration == slot.iteration}
        if slot.phase == DATA_REPORT:
            v = self._show(self._v(), final=True)
            if DATA not in blocks:
                return Reply(slot, None, v)
            setup = self.context.setup
            key = self.context.shared_key
            return Reply(
                slot, None, v, data_phase.measure(setup, key, self.drops, self.index, v, blocks[DATA])
            )
        if "dl" in blocks:
            self.method = "learn()"
            ue.learn(blocks["dl"].copy(), slot.iteration)
            self.method = ""
            self._learnt_in = slot.iteration

        reply = Reply(slot)
        if slot.phase in self._start_uplinks:
            reply.X = self._block("The block from sounding()", ue.sounding, slot.phase)
        elif self._learnt_in == slot.iteration and order.kind == FEEDBACK:
            reply.scalars = self._report()
        elif self._learnt_in == slot.iteration:
            beta = {name: x[:, None, None].copy() for name, x in order.beta.items()}
            reply.X = self._block("The block from uplink()", ue.uplink, slot.phase, beta)
        if order.feedback:
            reply.feedback = self._show(self._v())
        return reply


class _Centre(_Role):
    @cached_property
    def cpu(self) -> CentralUnit:
        assert self.scheme.cpu is not None
        return self.scheme.cpu(self.context, self.index, self.drops)

    def obey(self, order: Order) -> Reply:
        return self._post(order, self.cpu.backhaul(order.slot.phase, self._hear(order, order.slot.iteration)))
