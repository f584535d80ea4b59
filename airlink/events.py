"""What happens in a run. The terminal follows these events, and events.jsonl has a line for each."""

from collections.abc import Callable

from msgspec import Struct

from airlink.incidents import IncidentKind


class Event(Struct, kw_only=True, omit_defaults=True, tag_field="event"):
    t: float | None = None  # in seconds since the folder was opened, once it is logged


Observer = Callable[[Event], None]


class Started(Event, kw_only=True, tag="start"):
    """A run has begun, or is resumed. The audit takes from this when and where the nodes ran."""

    format: int  # of this line, and of those up to the next start
    backend: str
    own_processes: bool
    containers: bool
    live: bool = False
    started_elsewhere: bool = False
    time: float | None  # since 1970; None where it is not known, as with the next two
    wall: bool | None  # whether one was asked for
    arithmetic: str | None  # a digest of the nodes' machine and install
    drops: int  # that are left to run


class Waiting(Event, tag="waiting"):
    text: str


class Warned(Event, tag="warning"):
    text: str


class Joining(Event, tag="joining"):
    joined: int
    nodes: int


class Ready(Event, tag="ready"):
    nodes: int
    pids: dict[str, int]


class PhaseClosed(Event, tag="phase"):
    drop: int  # the first of its batch
    iteration: int
    phase: str
    drops: int
    ms: float
    slowest: str
    air_bytes: int
    backhaul_bytes: int
    sum_rate: float | None = None  # as a mean over its drops, if it was scored
    uplink_sum_rate: float | None = None


class NodeIncident(Event, tag="incident"):
    """In events.jsonl, its `what` stands as the kind of event."""

    what: IncidentKind
    drop: int
    iteration: int
    phase: str
    node: str
    why: str
    count: int
    cause: str | None = None  # of a loss, if the node's process has ended


class FaultBegan(Event, tag="fault"):
    drop: int
    iteration: int
    spec: str
    nodes: tuple[str, ...]


class Recovered(Event, tag="recovery", rename={"outage": "from"}):
    drop: int
    iteration: int
    outage: str
    nodes: tuple[str, ...]


class BatchEnded(Event, tag="batch"):
    drop: int
    drops: int
    sum_rate: float
    lost: bool = False  # a node, with no fault planned; only earlier releases kept such a batch


class Ended(Event, tag="end"):
    status: str
    error: str | None
    time: float | None


class IncidentCount(Struct):
    """How often one thing happened to a node in a phase, in a batch or in a whole run."""

    what: IncidentKind
    node: str
    why: str
    phase: str
    count: int  # of a miss or a refused reply: once for each drop
    iterations: list[int]
