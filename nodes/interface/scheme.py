"""`Scheme`: what a scheme's file declares, and the rules that a declaration must keep."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from airlink.names import BS, CPU, UE
from airlink.settings import PublicSettings
from airlink.values import to_plain
from airlink.wire.messages import BACKHAUL, DOWNLINK, MOST_PHASES, UPLINK
from nodes.interface.phases import DL, SOUNDING, UL1, UL2, Phase
from nodes.interface.roles import BaseStation, CentralUnit, UserEquipment


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A scheme's declaration. The orchestrator runs `start` once, and then `iteration` over and over.

    >>> SCHEME = Scheme(name="mine", bs=BaseStation, options={"momentum": 0.3})
    >>> [phase.name for phase in SCHEME.start], [phase.name for phase in SCHEME.iteration]
    (['sounding'], ['dl', 'ul1', 'ul2'])
    """

    name: str
    summary: str = ""
    bs: type[BaseStation]
    ue: type[UserEquipment] = UserEquipment
    cpu: type[CentralUnit] | None = None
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
    check: Callable[[PublicSettings], str | None] | None = None  # why it cannot run on a `setup`, if so

    def __post_init__(self) -> None:
        phases = (*self.start, *self.iteration)
        names = [phase.name for phase in phases] + ["report", "data", "data-report"]
        if self.iteration[:1] != (DL,) or sum(phase.kind == DOWNLINK for phase in phases) != 1:
            raise ValueError("`iteration` must begin with DL, and no other phase may be a downlink")
        if len(set(names)) < len(names):
            raise ValueError("phases need distinct names, other than report, data and data-report")
        if any(
            (p.kind, p.sender) not in ((DOWNLINK, BS), (UPLINK, UE)) and p.kind != BACKHAUL for p in phases
        ):
            raise ValueError("make each phase with `uplink` or `backhaul`")
        senders = (BS, CPU) if self.cpu else (BS,)
        if any(phase.kind == BACKHAUL and phase.sender not in senders for phase in phases):
            raise ValueError("a backhaul phase's sender is 'bs', or 'cpu' if the scheme has a CPU")
        if not (issubclass(self.bs, BaseStation) and issubclass(self.ue, UserEquipment)):
            raise ValueError("`bs` must subclass BaseStation, and `ue` UserEquipment")
        if self.percentile is not None and not 0 <= self.percentile <= 100:
            raise ValueError("`percentile` must be from 0 to 100")
        if len(phases) > MOST_PHASES:
            raise ValueError(f"it has {len(phases)} phases, and the limit is {MOST_PHASES}")
        if isinstance(self.files, str) or not all(isinstance(name, str) for name in self.files):
            raise ValueError('`files` must be a tuple of names, such as ("weights.npz",)')
        if not (self.check is None or callable(self.check)):
            raise ValueError("`check` must be a function, which takes the settings")
        for name, default in self.options.items():
            try:
                to_plain(default)
            except ValueError as error:
                raise ValueError(f"the default of the option {name!r} is wrong: {error}") from None
