"""What a scheme's object gets for one batch, beside the public settings, and the traces that it keeps."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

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

    def take_traces(self) -> tuple[Trace, ...]:
        traces = tuple(self.traced.values())
        self.traced.clear()
        return traces
