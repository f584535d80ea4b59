"""Everything that a run needs, resolved and checked."""

from dataclasses import dataclass, field
from functools import cached_property

from airlink.retired import Retired
from airlink.settings import POWER_MARGIN, AirSettings, LinkFault, PublicSettings
from airlink.states import OUTAGES, FaultKind
from airlink.timetable import Timetable
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration
from nodes.wall.settings import WallSettings
from orchestrator import idle_faults
from orchestrator.schedule import Schedule


@dataclass(frozen=True)
class Outage:
    """Nodes that are off the air from iteration `first` to `last`. `how` is kill, pause or partition."""

    how: FaultKind
    nodes: tuple[str, ...]
    first: int
    last: int


@dataclass(frozen=True)
class Freeze:
    """A pause by the clock, for which the air keeps waiting."""

    nodes: tuple[str, ...]
    first: int
    ms: float

    @property
    def last(self) -> int:
        return self.first


Fault = LinkFault | Outage | Freeze


@dataclass(frozen=True)
class FaultPlan:
    faults: dict[str, Fault] = field(default_factory=dict)  # by spec

    @property
    def links(self) -> tuple[LinkFault, ...]:
        return tuple(fault for fault in self.faults.values() if isinstance(fault, LinkFault))

    @cached_property
    def longest_freeze_ms(self) -> dict[str, float]:
        """Of each node that is ever paused by the clock."""
        freezes = sorted((f for f in self.faults.values() if isinstance(f, Freeze)), key=lambda f: f.ms)
        return {node: freeze.ms for freeze in freezes for node in freeze.nodes}

    def starting(self, iteration: int) -> dict[str, Fault]:
        return self._by_start.get(iteration, {})

    def down(self, iteration: int) -> dict[str, FaultKind]:
        """How each node is off the air. A kill overrides a pause, and a pause a partition."""
        outages, timetable = self._outages
        now = (outages[place] for place in timetable.at(iteration))
        return {node: outage.how for outage in now for node in outage.nodes}

    @cached_property
    def _by_start(self) -> dict[int, dict[str, Fault]]:
        by_start: dict[int, dict[str, Fault]] = {}
        for spec, fault in self.faults.items():
            by_start.setdefault(fault.first, {})[spec] = fault
        return by_start

    @cached_property
    def _outages(self) -> tuple[list[Outage], Timetable]:
        """Those that override others come last."""
        outages = [fault for fault in self.faults.values() if isinstance(fault, Outage)]
        outages.sort(key=lambda outage: -OUTAGES.index(outage.how))
        return outages, Timetable((outage.first, outage.last) for outage in outages)


@dataclass(frozen=True)
class Plan:
    setup: PublicSettings
    air_settings: AirSettings
    schedule: Schedule
    faults: FaultPlan
    source: Source
    scheme: Declaration
    join_timeout_s: float
    node_memory: int  # in bytes: the limit for each node, where a launcher can set one
    wall: WallSettings | None = None  # around each process that runs the scheme outside a container
    scheduler: str | None = None  # these four are the scenario's [run] keys, for a launcher that takes them
    air_address: str | None = None
    workers: int | None = None
    hosts: list[str] | None = None
    scheduler_keys: object = field(default=None, repr=False)  # of a cluster that Airbed has started
    air_bytes: int = 0  # these two are what the air and each node are expected to take, as processes
    node_bytes: int = 0
    power_margin: float = POWER_MARGIN  # past which the tally counts a transmission as over its limit
    every_iteration: bool = False  # run them all, though nothing may change

    @property
    def designs_once(self) -> bool:
        """Whether the scheme does nothing in an iteration but send its DL."""
        return len(self.schedule.iteration) == 1 and not self.scheme.iterates

    @cached_property
    def one_shot(self) -> bool:
        """Whether nothing can change after iteration 0, so that its row stands for all."""
        air = self.air_settings
        if not self.designs_once or self.every_iteration or (air.model and air.model.moves):
            return False
        if Retired.REPEATED_BY_FAULTS in self.setup.retired:
            return not self.faults.faults
        links = self.faults.links
        acting = [one for one in links if not idle_faults.why(one, self.schedule)]
        calm = len(links) == len(self.faults.faults) and idle_faults.always_in_time(acting, air)
        return calm and not (air.radio and air.radio.moves)

    @property
    def trains_on(self) -> bool:
        """Whether the iterations after 0 are training, and so are billed.

        A design that is made once is only scored again in them. Each score rests on the start and on one DL,
        as iteration 0's does, since a UE's default combiner keeps nothing of an earlier DL.
        """
        return not self.designs_once or Retired.REPEATED_BY_FAULTS in self.setup.retired
