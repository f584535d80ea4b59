"""A hook that is to store its array, and returns it instead."""

from collections.abc import Callable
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
