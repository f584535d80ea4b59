"""What the run and its page's server say to each other: one line of JSON each, on a pair of sockets.

docs/live.md describes `NetworkView` and `RunView`, which the routes give out as they are.
"""

from enum import StrEnum
from typing import Literal

from msgspec import Struct, json

# The figures of one iteration. Those of the uplink are there only if it is scored.
FIGURES = ("sum_rate", "weakest_ue_rate", "uplink_sum_rate", "uplink_weakest_ue_rate")
Point = tuple[float, ...]  # their values
Link = Literal["downlink", "uplink"]
NodeCondition = Literal["alive", "late", "cut off", "dead"]


class Status(StrEnum):
    STARTING = "starting"
    RUNNING = "running"
    PAUSING = "pausing"  # the iterations that were under way, or a step, have yet to be scored
    PAUSED = "paused"
    STOPPING = "stopping"
    ENDED = "ended"
    FAILED = "failed"


class NetworkView(Struct):
    """What stays the same in a run."""

    scheme: str
    backend: str
    folder: str
    nodes: list[str]
    positions: dict[str, list[float]]  # x and y in metres, of the nodes that have any
    uplink: bool
    prelog: float  # which every rate includes


class NodeView(Struct, omit_defaults=True):
    state: NodeCondition
    why: str = ""
    rate: float | None = None
    uplink_rate: float | None = None
    carriers: dict[str, float] | None = None  # the shares of a UE's signal, from its strongest BSs


class FaultSpan(Struct):
    spec: str
    first: int
    last: int


class Stall(Struct):
    """A phase that is slow to close."""

    iteration: int
    phase: str
    ms: float  # since it opened
    nodes: tuple[str, ...]  # those that it waits for
    held: bool  # a fault holds all of them, or their messages


class SlowNode(Struct):
    """The node that the last iterations have waited for."""

    node: str
    ms: float  # for it alone, as a median over the iterations in which it stood out


class RunView(Struct, kw_only=True):
    iteration: int | None = None
    iterations: int = 0
    sum_rate: float | None = None
    weakest_ue_rate: float | None = None
    uplink_sum_rate: float | None = None
    uplink_weakest_ue_rate: float | None = None
    links: tuple[Link, ...] = ("downlink",)  # those to show, the leading one first
    paused: bool = False
    status: Status = Status.STARTING
    error: str | None = None
    nodes: dict[str, NodeView] = {}
    faults: list[FaultSpan] = []
    stalled: Stall | None = None
    slowest: SlowNode | None = None

    @property
    def is_over(self) -> bool:
        return self.status in (Status.ENDED, Status.FAILED)


class Update(Struct, tag=True):
    state: RunView
    points: list[Point]  # since the last update


class Answer(Struct, tag=True):
    """To the oldest command that has none. An update with its effect has come before it."""

    status: int = 200
    error: str = ""
    spec: str = ""  # of a fault, as it is stored
    warning: str = ""


class NewFault(Struct, tag=True, forbid_unknown_fields=True):
    spec: str


class Control(Struct, tag=True, forbid_unknown_fields=True):
    action: Literal["pause", "step", "resume", "stop"]


READY = b"\n"  # from the server, once its routes answer
FROM_RUN = json.Decoder(Update | Answer)
FROM_SERVER = json.Decoder(NewFault | Control)


def line(message: Struct) -> bytes:
    return json.encode(message) + b"\n"
