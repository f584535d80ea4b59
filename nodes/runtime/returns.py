"""Slips in what a hook returns: an array that it was to store, or a power under a wrong name."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from nodes.interface.roles import BaseStation, NodeBase
from nodes.runtime.outputs import error_in


def call_to_store(node: NodeBase, hook: Callable[..., object], *arguments: object) -> None:
    """It may return what it has stored, or a figure."""
    names = ("W", "V") if isinstance(node, BaseStation) else ("v", "x")
    attributes = vars(node)
    before: Any = attributes.get(names[0])
    values = before.tobytes() if isinstance(before, np.ndarray) else None
    result = hook(*arguments)
    if result is None or values is None or attributes[names[0]] is not before or before.tobytes() != values:
        return
    parts: Any = (
        result if isinstance(result, tuple) else result.values() if isinstance(result, dict) else [result]
    )
    arrays = [part for part in parts if getattr(part, "shape", None) == before.shape]
    if arrays and not any(np.array_equal(one, attributes.get(name, ())) for one in arrays for name in names):
        raise error_in(
            f"It returns an array and leaves {names[0]} as it was, and Airbed uses no result of it. "
            f"Store it: self.{names[0]} = …",
            hook,
        )


def check_reported(names: Collection[str], uplinks: tuple[str, ...], report: object) -> None:
    """A report may leave out an uplink, or add a figure. Both at once are a misspelt name."""
    missing = [phase for phase in uplinks if phase not in names]
    if missing and (unknown := [name for name in names if name not in uplinks]):
        text = f"report() gives no power for {missing[0]!r}, and one for {unknown[0]!r}. Rename that."
        raise error_in(text, report)
