"""The messages between a node and the air. docs/protocol.md is their specification."""

from dataclasses import dataclass
from enum import StrEnum

from msgspec import Struct
from msgspec.structs import astuple

from airlink.arrays import Complex, Flags, Octets, Real
from airlink.settings import PublicSettings

DOWNLINK = "downlink"
UPLINK = "uplink"
FEEDBACK = "feedback"
BACKHAUL = "backhaul"
PLANNING = "planning"  # a backhaul phase that runs once for a set-up, before any of its drops
CHAINS = ("up", "down")  # the directions along a stripe: from bs-0, or towards it
NEXT = "next"  # as a parcel's receiver in a chain: the first BS further on that takes part
SOUNDING = "sounding"
DATA = "data"
DATA_REPORT = "data-report"
UPLINK_DATA = "data-uplink"
WITH_TEST_SYMBOLS = (DATA, UPLINK_DATA)
AFTER_TRAINING = (DATA, DATA_REPORT, UPLINK_DATA)
MOST_PHASES = 1024  # of a scheme
MOST_TRACE_BYTES = 64 << 10  # that one node traces for one drop in one iteration
MOST_DENIALS = 4  # by the wall, that one node tells of
LONGEST_DENIAL = 600  # characters


class Message(Struct, forbid_unknown_fields=True):
    """It is sent with all its fields, which may be dataclasses of settings."""


class Record(Message, omit_defaults=True, gc=False):
    """What travels in every phase, without the fields that have their defaults."""


class Slot(Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """One phase of one iteration of the batch that starts at `drop`. It occurs once in a run."""

    drop: int
    iteration: int
    phase: str

    def __str__(self) -> str:
        return f"iteration {self.iteration}, phase {self.phase}"


class Block(Record):
    """What one receiver's antennas heard, with the β that the senders used."""

    iteration: int
    phase: str
    Y: Complex
    beta: Real | None = None
    age: int = 0  # iterations by which a delay fault has made it stale
    missed: Flags | None = None  # [drop]: where it was lost, and Y is zero, if it has come in other drops


class Packed(Record):
    """A quantised array: `bits` per real part, and one scale per drop."""

    shape: tuple[int, ...]
    bits: int
    scale: Real
    codes: Octets
    real: bool = False  # it has no imaginary parts


class Parcel(Record):
    """One array on the backhaul. `peer` is where it goes in a reply, and where it is from in an order."""

    peer: str
    iteration: int
    phase: str
    exact: Complex | None = None
    packed: Packed | None = None
    real: Real | None = None  # in place of `exact`, for an array that stays real
    name: str = ""  # tells apart the arrays of one message; empty for one that travels alone


class Statistics(Record):
    """What a node knows of a batch's set-ups. It comes with the node's first order in the batch."""

    pilot: Real  # [drop, ue]: each UE's pilot, a whole number; public
    R: Complex | None = None  # [drop, ue, M, M]: for a BS, the covariance of each of its own links
    serves: Flags | None = None  # [drop, ue]: for a BS, its own cluster
    los: Complex | None = None  # [drop, ue, M, S]: for a BS, its own links' lines of sight
    ue_correlation: Real | None = None  # [drop]: for a BS, that of the scattering at neighbouring UE antennas

    def of_first_drop(self) -> "Statistics":
        return Statistics(*(None if array is None else array[:1] for array in astuple(self)))  # type: ignore[arg-type]


class Trace(Record):
    """A node's inner value [drop, …] in one iteration. It goes one way, to the run folder."""

    name: str
    iteration: int
    real: Real | None = None
    complex: Complex | None = None


class Hello(Record):
    """Asks to join. Sent again while idle, to learn whether the air is still there."""

    name: str
    version: str  # Airbed's release, or empty from a node that is another program
    instance: bytes  # random per process: tells a reconnection from a second copy
    welcomed: bool = False
    scheme_digest: str = ""  # of the scheme file that the node was started with
    host: str = ""  # its machine's name, for the run's times, in place of its address


@dataclass(slots=True)
class Welcome:
    """Admits a node, with no state."""

    setup: PublicSettings
    shared_key: bytes  # pilots and test symbols
    own_key: bytes  # this node's own randomness
    timeout_s: float


class Order(Record):
    """Tells a node to act in a phase, and hands it what it received since its last order."""

    slot: Slot
    drops: int
    kind: str
    feedback: bool = False
    beta: dict[str, Real] = {}
    settled: Flags | None = None
    blocks: tuple[Block, ...] = ()
    parcels: tuple[Parcel, ...] = ()
    statistics: Statistics | None = None
    plan: tuple[Parcel, ...] = ()  # all that has reached it in this set-up's planning; with the statistics


class Reply(Record):
    """A node's one answer to an order. With no `X` it was silent."""

    slot: Slot
    X: Complex | None = None
    feedback: Complex | None = None  # W or v, for scoring only
    scalars: dict[str, Real] = {}
    parcels: tuple[Parcel, ...] = ()
    traces: tuple[Trace, ...] = ()
    denied: tuple[str, ...] = ()  # what its wall has refused the scheme since the last reply; only shown
    uplink: Complex | None = None  # V or x, beside `feedback` where the uplink is scored
    silent: Flags | None = None  # [drop]: where it sends nothing, and X and the scalars are zero
    compute_ms: float | None = None  # that it took over the order, by its own clock; only shown


class FailureCause(StrEnum):
    """What kind of exception a scheme met. In a replay, some kinds say nothing against the scheme."""

    OTHER = "other"
    DEBUGGER = "debugger"
    MEMORY = "memory"
    LIBRARY = "library"
    FILE = "file"


class Failure(Record):
    """The sender cannot go on: an exception in a scheme, or a request that the air cannot meet."""

    text: str
    bad_input: bool = False
    cause: FailureCause = FailureCause.OTHER


class Beat(Record):
    """A sign of life."""


class Hangup(Record):
    """Close this connection and dial again."""


class Bye(Record):
    """Exit. An empty reason means that the run has ended well."""

    reason: str = ""
