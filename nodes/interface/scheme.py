"""`Scheme`: what a scheme's file declares, and the rules that a declaration must keep."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from itertools import chain
from numbers import Real
from typing import Any, TypeVar

from airlink.errors import suggest
from airlink.names import BS, CPU, UE
from airlink.settings import PublicSettings
from airlink.values import to_plain
from airlink.wire.messages import AFTER_TRAINING, BACKHAUL, CHAINS, DOWNLINK, MOST_PHASES, PLANNING, UPLINK
from nodes.interface.phases import DL, SOUNDING, UL1, UL2, BadScheme, Phase
from nodes.interface.roles import BaseStation, CentralUnit, UserEquipment

PARTS = ("planning", "start", "iteration")
_Class = TypeVar("_Class", bound=type)


def _naming_wrong_fields(cls: _Class) -> _Class:
    """Python's own error for an unknown or a missing field would be a TypeError like any other."""
    generated = vars(cls)["__init__"]
    known = [one.name for one in fields(cls)]

    @wraps(generated)
    def init(self: object, *unnamed: object, **given: object) -> None:
        if unknown := [key for key in given if key not in known]:
            raise BadScheme(f"it has no field `{unknown[0]}`. {suggest(unknown[0], known)}")
        if unnamed or not {"name", "bs"} <= given.keys():
            raise BadScheme(
                'it needs `name` and `bs`, and each field by name, as in Scheme(name="mine", bs=BS).'
            )
        generated(self, **given)

    setattr(cls, "__init__", init)  # noqa: B010
    return cls


@_naming_wrong_fields
@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A scheme's declaration. The orchestrator runs `start` once, and then `iteration` over and over.

    The backhaul phases in `planning` come before both, once for all the drops of a set-up.

    >>> SCHEME = Scheme(name="mine", bs=BaseStation, options={"momentum": 0.3})
    >>> [phase.name for phase in SCHEME.start], [phase.name for phase in SCHEME.iteration]
    (['sounding'], ['dl', 'ul1', 'ul2'])
    """

    name: str
    summary: str = ""
    bs: type[BaseStation]
    ue: type[UserEquipment] = UserEquipment
    cpu: type[CentralUnit] | None = None
    planning: tuple[Phase, ...] = ()
    start: tuple[Phase, ...] = (SOUNDING,)
    iteration: tuple[Phase, ...] = (DL, UL1, UL2)
    options: Mapping[str, Any] = field(default_factory=dict)  # defaults of `training.options`: TOML values
    files: tuple[str, ...] = ()  # data files beside the scheme, for `read`
    percentile: float | None = None  # each β is ρ_UE over this percentile of the UEs' reports
    antenna_pilots: bool = False  # it needs a pilot per UE antenna
    backhaul_delay: int = 0  # default of `backhaul.delay`
    streams: bool = False  # it handles several streams per UE
    reuse: bool = False  # it handles reused pilots
    statistics: bool = False  # each BS needs the statistics of its own links, with any pilots
    wideband: bool = False  # W has an axis of subcarriers, and the pilots are told apart by delay
    check: Callable[[PublicSettings], str | None] | None = None  # why it cannot run on a `setup`, if so

    def __post_init__(self) -> None:
        for part in PARTS:
            phases = getattr(self, part)
            if not (isinstance(phases, tuple | list) and all(isinstance(one, Phase) for one in phases)):
                raise BadScheme(f"`{part}` must be a tuple of phases, such as (DL, UL1), or (DL,) for one.")
            object.__setattr__(self, part, tuple(phases))
        if mistake := next(chain(self._wrong_phases(), self._wrong_fields()), None):
            raise BadScheme(f"{mistake}.")
        object.__setattr__(self, "planning", tuple(replace(one, kind=PLANNING) for one in self.planning))

    def _wrong_phases(self) -> Iterator[str]:
        if any(phase.kind not in (BACKHAUL, PLANNING) for phase in self.planning):
            yield "`planning` takes only backhaul phases, as it runs before anything is heard on the air"
        phases = (*(replace(one, kind=BACKHAUL) for one in self.planning), *self.start, *self.iteration)
        names = [phase.name for phase in phases] + ["report", *AFTER_TRAINING]
        if self.iteration[:1] != (DL,) or sum(phase.kind == DOWNLINK for phase in phases) != 1:
            yield "`iteration` must begin with DL, and no other phase may be a downlink"
        if not all(isinstance(name, str) for name in names):
            yield 'the name of a phase must be text, as in uplink("ul3")'
        if len(set(names)) < len(names):
            yield "phases need distinct names, other than report, data, data-report and data-uplink"
        if any(
            (p.kind, p.sender) not in ((DOWNLINK, BS), (UPLINK, UE)) and p.kind != BACKHAUL for p in phases
        ):
            yield "make each phase with `uplink` or `backhaul`"
        senders = (BS, CPU) if self.cpu else (BS,)
        if any(phase.kind == BACKHAUL and phase.sender not in senders for phase in phases):
            yield "a backhaul phase's sender is 'bs', or 'cpu' if the scheme has a CPU"
        if any(p.chain and not (p.chain in CHAINS and (p.kind, p.sender) == (BACKHAUL, BS)) for p in phases):
            yield 'a chain is a backhaul phase of the BSs, with chain="up" or "down"'
        if any(phase.only_if for phase in (*self.start, *self.iteration)):
            yield "`only_if` is for the phases of `planning`"
        if len(phases) > MOST_PHASES:
            yield f"it has {len(phases)} phases, and the limit is {MOST_PHASES}"

    def _wrong_fields(self) -> Iterator[str]:
        for name, base in (("bs", BaseStation), ("ue", UserEquipment)):
            if not (isinstance(given := getattr(self, name), type) and issubclass(given, base)):
                yield f"`{name}` must be a subclass of {base.__name__}: the class itself, with no brackets"
        if not (self.cpu is None or callable(self.cpu)):
            yield "`cpu` must be a subclass of CentralUnit: the class itself, with no brackets"
        if not (
            self.percentile is None or (isinstance(self.percentile, Real) and 0 <= self.percentile <= 100)
        ):
            yield "`percentile` must be a number from 0 to 100"
        if not (isinstance(self.backhaul_delay, Real) and 0 <= self.backhaul_delay < math.inf):
            yield "`backhaul_delay` must be a number of iterations, from 0"
        listed = isinstance(self.files, Collection) and not isinstance(self.files, str)
        if not (listed and all(isinstance(name, str) for name in self.files)):
            yield '`files` must be a tuple of names, such as ("weights.npz",)'
        if self.wideband and self.reuse:
            yield "`wideband` and `reuse` do not go together, as each stream needs its own window of delays"
        if not (self.check is None or callable(self.check)):
            yield "`check` must be a function, which takes the settings"
        if not (isinstance(self.options, Mapping) and all(isinstance(name, str) for name in self.options)):
            yield '`options` must give each name its default, as in {"momentum": 0.3}'
        for option in (phase.only_if for phase in self.planning if phase.only_if):
            if not isinstance(self.options.get(str(option)), bool):
                yield f"only_if={option!r} must name one of `options` that is true or false"
        for name, default in self.options.items():
            try:
                to_plain(default)
            except ValueError as error:
                yield f"the default of the option {name!r} is wrong: {error}"
