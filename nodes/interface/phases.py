"""The phases of a scheme, and what a node hears in them. Schemes import these from `nodes.scheme`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airlink.arrays import Complex, Real
from airlink.errors import suggest
from airlink.names import BS, CPU, UE
from airlink.wire import messages
from airlink.wire.messages import BACKHAUL, DOWNLINK, UPLINK

# What a node sends, by receiver: an array [D, …], or a table of them by name.
Outgoing = Mapping[str, ArrayLike | Mapping[str, ArrayLike]]
# What it has received, by phase and then by sender, each as it was sent.
Messages = dict[str, dict[str, Any]]


class BadScheme(ValueError, TypeError):
    """A mistake in what a scheme declares. Its text follows a colon."""


@dataclass(frozen=True)
class Phase:
    """One turn on the air or the backhaul. Make your own with `uplink` and `backhaul`.

    >>> UL1
    Phase(name='ul1', kind='uplink', sender='ue')
    """

    name: str
    kind: str
    sender: str
    chain: str = field(default="", repr=False)
    only_if: str = field(default="", repr=False)


def uplink(name: str) -> Phase:
    """A phase in which each UE sends one block of τ symbols.

    >>> from nodes.scheme import BaseStation, Scheme
    >>> UL3 = uplink("ul3")  # `UserEquipment.uplink` sends it, and a BS finds it in `heard.Y["ul3"]`
    >>> scheme = Scheme(name="three-uplinks", bs=BaseStation, iteration=(DL, UL1, UL2, UL3))
    >>> scheme.iteration[-1]
    Phase(name='ul3', kind='uplink', sender='ue')
    """
    return Phase(name, UPLINK, UE)


def backhaul(name: str, sender: str, chain: str = "", only_if: str = "") -> Phase:
    """A phase in which each BS (`sender="bs"`) or the CPU (`"cpu"`) sends arrays over the backhaul.

    >>> backhaul("up", sender="bs")  # the CPU finds BS 0's array in `heard.backhaul["up"]["bs-0"]`
    Phase(name='up', kind='backhaul', sender='bs')

    In a `chain` the BSs send one after the other: "up" from bs-0, or "down" towards it. Each sends to "next",
    which finds that in `heard.previous(name)`. A BS that passes nothing on is bypassed.

    >>> backhaul("stripe", sender="bs", chain="up").chain
    'up'

    A phase of planning with `only_if` runs only if the scheme's option of that name is true.
    """
    return Phase(name, BACKHAUL, sender, chain, only_if)


SOUNDING = uplink(messages.SOUNDING)
UL1 = uplink("ul1")
UL2 = uplink("ul2")
DL = Phase("dl", DOWNLINK, BS)


class _ByName(dict[str, Any]):
    """A message may be missing, so a misspelt name must not look the same."""

    def _known(self, name: object) -> None:
        raise NotImplementedError

    def __contains__(self, name: object) -> bool:
        self._known(name)
        return super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self._known(name)
        return super().get(name, default)


class MessagesByPhase(_ByName):
    """What the backhaul has brought a node. `whose` says whose phases those are, for the error."""

    def __init__(self, phases: Iterable[Phase], whose: str) -> None:
        super().__init__()
        self._names = [phase.name for phase in phases]
        self._whose = whose

    def _known(self, name: object) -> None:
        if name not in self._names:
            raise LookupError(f"{name!r} is no phase of {self._whose}. {suggest(str(name), self._names)}")


class MessagesBySender(_ByName):
    def _known(self, name: object) -> None:
        """A BS may ask for a neighbour that it lacks, such as bs--1."""
        if not (name == CPU or (isinstance(name, str) and name.startswith(f"{BS}-"))):
            raise LookupError(f'{name!r} is no sender. Those are "{CPU}", "{BS}-0", "{BS}-1" and so on.')


@dataclass
class Heard:
    """All that a BS or the CPU received in one iteration, by the name of the phase.

    Blocks are complex amplitudes in √W. Here is one drop, with M = 1, τ = 2 and β = 4:

    >>> import numpy as np
    >>> heard = Heard(1, Y={"ul1": np.array([[[2, 6j]]])}, beta={"ul1": np.full((1, 1, 1), 4.0)})
    >>> heard.unscaled("ul1")
    array([[[1.+0.j, 0.+3.j]]])
    """

    iteration: int
    Y: dict[str, Complex] = field(default_factory=dict)  # [D, M, τ]
    beta: dict[str, Real] = field(default_factory=dict)  # [D, 1, 1]
    backhaul: Messages = field(default_factory=dict)

    def unscaled(self, phase: str) -> Complex:
        """The block of an uplink phase, divided by √β."""
        beta = self.beta[phase]
        # For one drop, a plain float gives the same numbers in a third of the time.
        return self.Y[phase] * (1 / (math.sqrt(beta.item()) if beta.size == 1 else np.sqrt(beta)))

    def previous(self, phase: str) -> Any:
        """What the BS before this one has passed on in a chain, or None if nothing has come."""
        return next(iter(self.backhaul.get(phase, {}).values()), None)
