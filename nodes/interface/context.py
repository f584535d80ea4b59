"""What a scheme's object has for one batch: its statistics, plan and files, its traces, and its defaults."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airlink.arrays import Complex, Flags
from airlink.names import is_trace_name
from airlink.wire.messages import MOST_TRACE_BYTES, Statistics, Trace, Welcome
from nodes.interface.phases import Messages


@dataclass(slots=True)
class Context(Welcome):
    """It is a `Welcome`, because schemes may pass their constructor's arguments on. It is never sent."""

    drops: int = 1
    files: Mapping[str, bytes] = field(default_factory=dict)
    statistics: Statistics | None = None
    plan: Messages | None = None  # None unless the scheme plans
    planning: bool = False  # the object is made for one phase of planning
    iteration: int = 0  # the one that a trace belongs to
    traced: dict[tuple[int, str], Trace] = field(default_factory=dict)
    lent: dict[str, tuple[Any, Complex]] = field(default_factory=dict)  # a default given out, and its copy
    _tracing: Flags | bool = True  # the drops in which a trace counts
    _sizes: dict[str, int] = field(default_factory=dict)

    @staticmethod
    def of(welcome: Welcome, drops: range) -> "Context":
        if isinstance(welcome, Context):
            return welcome
        # Where nodes share a process, one that edits a list among its options must not edit the others'.
        setup = replace(welcome.setup, options=deepcopy(welcome.setup.options))
        return Context(setup, welcome.shared_key, welcome.own_key, welcome.timeout_s, len(drops))

    def read(self, name: str) -> bytes:
        if name not in self.files:
            known = ", ".join(self.files) or "none"
            raise ValueError(
                f"{name!r} is not one of the scheme's files ({known}). Add it to Scheme(files=...)."
            )
        return self.files[name]

    def statistic(self, name: str) -> NDArray[Any]:
        """A field of the statistics, read-only: nodes that share a process may share the array."""
        given = getattr(self.statistics, name, None)
        if given is None:
            # Not any other error: a scheme without statistics may use these names, and ask `hasattr`.
            raise AttributeError(
                f"A node is given `{name}` only with reused pilots, or with Scheme(statistics=True)."
            )
        view: NDArray[Any] = given.view()
        view.flags.writeable = False
        return view

    def trace(self, name: str, array: ArrayLike) -> None:
        if self.planning:
            raise ValueError("A trace belongs to a drop, and planning has none. Trace it in start().")
        values = np.asarray(array)
        if not (isinstance(name, str) and is_trace_name(name)):
            raise ValueError("A trace's name must be text of 1 to 64 printable characters.")
        if values.dtype.kind not in "biufc" or values.shape[:1] != (self.drops,) or not values.size:
            raise ValueError(
                f"The trace {name!r} is {values.dtype} of shape {values.shape}. It must be numbers, with a "
                f"first axis for the {self.drops} drop(s) of the batch, such as np.full(self.drops, x)."
            )
        is_complex = values.dtype.kind == "c"
        self._sizes[name] = values[0].size * (16 if is_complex else 8) + len(name)
        if (total := sum(self._sizes.values())) > MOST_TRACE_BYTES:
            raise ValueError(
                f"With {name!r}, this node traces {total:,} bytes for each drop and iteration, and the limit "
                f"is {MOST_TRACE_BYTES:,}. Trace a part of it, or a summary."
            )
        values = np.where(np.reshape(self._tracing, (-1, *[1] * (values.ndim - 1))), values, np.nan)
        trace = self.traced[self.iteration, name] = Trace(name, self.iteration)
        if is_complex:
            trace.complex = values.astype(np.complex128)
        else:
            trace.real = values.astype(np.float64)

    @contextmanager
    def tracing_only(self, drops: Flags) -> Iterator[None]:
        """In the other drops, a trace is NaN, as if it had not been made."""
        outer = self._tracing
        self._tracing = outer & drops
        try:
            yield
        finally:
            self._tracing = outer

    def adopt_edited(self, node: object) -> None:
        """A default that the scheme has edited in place becomes the node's own attribute."""
        for name, (given, default) in list(self.lent.items()):
            if given.written or not np.array_equal(given, default):
                vars(node).setdefault(name, np.asarray(self.lent.pop(name)[0]))

    def take_traces(self) -> tuple[Trace, ...]:
        traces = tuple(self.traced.values())
        self.traced.clear()
        return traces


class _Lent(np.ndarray):
    """A default in a scheme's hands. It notes a write, even one that changes no value."""

    written = False

    def __setitem__(self, key: Any, value: Any) -> None:
        self.written = True
        super().__setitem__(key, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain


class unless_set:
    """A method's array, computed at each reading. To assign to it, or to edit it in place, sets it."""

    def __init__(self, method: Callable[[Any], Complex]) -> None:
        self._method = method
        self._name = method.__name__
        self.__doc__ = method.__doc__

    @overload
    def __get__(self, node: None, owner: type) -> Self: ...
    @overload
    def __get__(self, node: object, owner: type) -> Complex: ...
    def __get__(self, node: Any, owner: type) -> Any:
        if node is None:
            return self
        name = self._name
        lent = node._batch_context.lent
        node._batch_context.adopt_edited(node)
        if name in vars(node):
            return vars(node)[name]
        default = np.array(self._method(node), complex)
        if name not in lent or not np.array_equal(default, lent[name][1]):
            lent[name] = default.copy().view(_Lent), default
        return lent[name][0]
