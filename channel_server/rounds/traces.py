"""What the nodes trace in one batch, on its way to the run folder. No node ever gets any of it."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Flags
from airlink.errors import RunFailed
from airlink.host.files import atomic
from airlink.names import is_trace_name
from airlink.wire.messages import Trace

MOST_BYTES = 1 << 30  # of a whole run
_MOST_NAMES = 100_000


class TraceStore:
    """`run_shape` is the run's numbers of drops and rows, so that the bound does not depend on the batch."""

    def __init__(self, drops: range, run_shape: tuple[int, ...]) -> None:
        self._drops = drops
        (self._run_drops, self._rows) = run_shape
        self._arrays: dict[str, NDArray[Any]] = {}
        self._run_bytes = 0
        self._last = np.full(len(drops), self._rows)  # the iteration in which each drop settled

    def note(self, node: str, trace: Trace) -> None:
        """Raises RunFailed if it does not fit."""
        values = trace.real if trace.complex is None else trace.complex
        what = f"{node}'s trace {trace.name[:64]!r}"
        key = f"{node}/{trace.name}"
        fits = values is not None and values.shape[:1] == (len(self._drops),) and values.ndim < 16
        if values is None or not (fits and is_trace_name(trace.name) and 0 <= trace.iteration < self._rows):
            raise RunFailed(f"{what} is malformed.")
        kept = self._arrays.get(key)
        if kept is not None and kept.shape[2:] != values.shape[1:]:
            raise RunFailed(
                f"{what} has the shape {values.shape} in iteration {trace.iteration}, and had "
                f"{(len(kept), *kept.shape[2:])} before. Keep one shape for each name."
            )
        if kept is None or (kept.dtype.kind, values.dtype.kind) == ("f", "c"):
            growth = values.itemsize - (0 if kept is None else kept.itemsize)
            self._run_bytes += self._run_drops * self._rows * math.prod(values.shape[1:]) * growth
            if self._run_bytes > MOST_BYTES or len(self._arrays) >= _MOST_NAMES:
                raise RunFailed(
                    f"With {what}, the run's traces would pass their limit of {MOST_BYTES >> 20} MiB in "
                    f"{_MOST_NAMES:,} arrays. Trace less, in fewer nodes, or run fewer drops or iterations."
                )
            shape = (len(values), self._rows, *values.shape[1:])
            kept = np.full(shape, np.nan, values.dtype) if kept is None else kept.astype(values.dtype)
            self._arrays[key] = kept
        kept[:, trace.iteration] = values

    def stop_tracing(self, settled: Flags, iteration: int) -> None:
        """A drop that has settled is traced no further, however long the rest of its batch goes on."""
        self._last[settled] = np.minimum(self._last[settled], iteration)

    def shorten(self, rows: int) -> None:
        """The run ends sooner than it was to."""
        self._rows = rows
        self._arrays = {key: array[:, :rows] for key, array in self._arrays.items()}

    def save(self, folder: Path) -> None:
        if not self._arrays:
            return
        for array in self._arrays.values():
            array[np.arange(self._rows) >= self._last[:, None]] = np.nan
        with atomic(folder / "parts" / f"traces-{self._drops.start}.npz", numbered=True) as file:
            np.savez(file, allow_pickle=False, **self._arrays)
