"""Letting a built-in scheme learn in some drops of a batch, while the others stay as they were.

Its method runs on the whole batch, and its state is then put back in the other drops. That is exact only if
the class names all such state in `_state_by_drop`, replaces those arrays without editing them, and keeps its
drops apart. Nobody can know that of a user's scheme, so it is never given a block that some drops lack.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from airlink.arrays import Flags
from nodes.interface.roles import NodeBase


def skipping_drops(
    drops: Flags | None, party: NodeBase, method: Callable[..., object], *arguments: object
) -> None:
    """Call the party's method, with no effect on these drops."""
    if drops is None or not drops.any():
        method(*arguments)
        return
    if drops.all():
        return
    before = []
    for path in party._state_by_drop:
        *owners, name = path.split(".")
        attributes = vars(reduce(getattr, owners, party))
        before.append((attributes, name, attributes.get(name, 0)))  # a V that is unset follows a W of zero
    method(*arguments)
    for attributes, name, old in before:
        if isinstance(new := attributes.get(name), np.ndarray):
            attributes[name] = np.where(drops.reshape(-1, *[1] * (new.ndim - 1)), old, new)
