"""The orchestrator's requests to the air, and their answers. None holds a matrix."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import msgspec

from airlink.arrays import Complex, Flags, Real
from airlink.channel_file import ChannelFile, SetupSurvey, Survey
from airlink.incidents import IncidentKind
from airlink.scores import REPORTED_SCORES, Score
from airlink.settings import AirSettings, LinkFault, PublicSettings, Storage
from airlink.states import FaultKind
from airlink.wire.messages import Message, Record, Slot

MOST_AHEAD = 6  # phases that may be asked for and not yet reported


class Describe(Message):
    file: ChannelFile


@dataclass(slots=True)
class Description:
    """Of a file of set-ups, `drops` counts those, and a number of antennas that it leaves open is 0."""

    drops: int
    bs: int
    ues: int
    bs_antennas: int
    ue_antennas: int
    mean_gain: float  # E[Σ_b δ_bk] over the file
    typical_gain: float  # the median of Σ_b δ_bk over the drops and the UEs that have a link
    digest: str = ""  # of the file's bytes, and of those that it links to
    survey: Survey | None = None
    stamp: str = ""  # of those files, which saves computing the digest again while it stays the same
    setups: SetupSurvey | None = None  # in place of `survey`


class Configure(Message):
    setup: PublicSettings
    air_settings: AirSettings = msgspec.field(name="world")  # recordings hold that name
    storage: Storage | None = None
    settings: dict[str, str] = msgspec.field(default_factory=dict)  # for an air that was given a scenario
    hosts: dict[str, str] = msgspec.field(default_factory=dict)  # by node, where the launcher knows better
    air_bytes: int = 0  # the memory that a batch is expected to take


class Amend(Message):
    """A steered run has other faults, or an earlier end. It changes nothing that has happened so far."""

    faults: tuple[LinkFault, ...]
    trace_shape: tuple[int, ...]  # these two replace those of its `Storage`
    preamble: dict[str, str]

    def applied_to(self, config: Configure) -> Configure:
        """The settings of a run that was planned like this from its start."""
        storage = config.storage and replace(
            config.storage, trace_shape=self.trace_shape, preamble=self.preamble
        )
        air_settings = replace(config.air_settings, faults=self.faults)
        return msgspec.structs.replace(config, air_settings=air_settings, storage=storage)


class Inspect(Message):
    """Asks which BSs carry each UE, between two iterations."""


class Carriers(Message):
    """Each UE's strongest BSs in the batch's first drop, as last scored. None if they have been told."""

    bs: Real | None = None  # [ue, place]: their numbers
    share: Real | None = None  # [ue, place]: of the UE's signal


class Suspend(Message):
    """Take nodes off the air. `how` is kill, reset, pause or partition."""

    nodes: tuple[str, ...]
    how: FaultKind


class Begin(Message):
    drop: int
    drops: int


class Finish(Message):
    reason: str = ""


class Done(Message):
    """The answer to Configure, Amend, Suspend, Begin and Finish."""

    # After Begin, with a channel file: scene [drop], and with picks picked_bs and picked_ues [drop, node].
    picked: dict[str, Real] = msgspec.field(default_factory=dict)


class Admit(Message):
    """Let nodes on the air, and answer when all have joined or `wait_s` has passed."""

    nodes: tuple[str, ...]
    wait_s: float


class Absent(Message):
    nodes: tuple[str, ...] = ()


class Open(Record):
    slot: Slot
    kind: str
    sender: str  # a role
    symbols: int = 0
    score: bool = False
    beta: dict[str, Real] = msgspec.field(default_factory=dict)
    chain: str = ""  # one of CHAINS, where the BSs send one after the other
    off: tuple[str, ...] = ()  # the nodes that a fault has taken off the air, whose delays nobody waits for


class Incident(Record):
    """Something that went wrong, or right again."""

    what: IncidentKind
    node: str
    why: str  # for a miss, a `Cause`
    count: int = 1
    drops: tuple[int, ...] = ()  # of a miss that an independent fault has drawn in a batch; each counts once


class _Report(Record):
    slot: Slot
    heard: Flags  # [sender]: whose transmission, scalars or parcels went through
    ms: float  # of testbed time
    slowest: str = ""  # the node that it waited for last
    blocking_ms: float = 0.0  # for that one alone
    wait_s: Real | None = None  # [drop]: the network time that planned delays have added, if any did
    power: Real | None = None  # [drop, sender] in W per symbol, as radiated or scored; 0 if it sent nothing
    settled: Flags | None = None  # [drop]
    scalars: dict[str, Real] = msgspec.field(default_factory=dict)  # each [drop, sender]
    air_bytes: int = 0
    backhaul_bytes: int = 0
    incidents: tuple[Incident, ...] = ()
    scaled: Flags | None = None  # [drop, sender]: whose block or W the air scaled down to the limit
    uplink_power: Real | None = None  # [drop, ue] in W: of each x, as scored
    uplink_scaled: Flags | None = None  # [drop, ue]: whose x the air scaled down to the limit
    scaled_db: Real | None = None  # [drop]: the most by which it scaled any of those, if it did
    # These two come only where the drops differ. `heard` is then for any drop, and `air_bytes` for them all.
    heard_by_drop: Flags | None = None  # [drop, sender]
    air_bytes_by_drop: Real | None = None  # [drop]

    @property
    def heard_in_drops(self) -> Flags:
        """[drop or 1, sender]"""
        return self.heard[None] if self.heard_by_drop is None else self.heard_by_drop

    def set_heard(self, heard: Flags) -> None:
        """From [drop or 1, sender]."""
        alike = len(heard) == 1 or (heard == heard[0]).all()
        self.heard = heard[0] if alike else heard.max(axis=0)
        self.heard_by_drop = None if alike else heard

    def score(self, score: Score) -> Real | None:
        """What the air computed for it in this phase, [drop, ue, …]."""
        values: Real | None = getattr(self, score.field)
        return values

    def set_score(self, score: Score, values: Real) -> None:
        setattr(self, score.field, values)


if TYPE_CHECKING:
    PhaseReport = _Report
else:  # with a field for each score
    PhaseReport = msgspec.defstruct(
        "PhaseReport",
        [(score.field, Real | None, None) for score in REPORTED_SCORES],
        bases=(_Report,),
        module=__name__,
    )


class RunScores(Message):
    """The batch's last phase has closed: compute these of `AirSettings.score_files`."""

    names: tuple[str, ...]
    load_s: float  # that each may take to load
    wait_s: float  # and then for one drop


class ScoreResult(Record):
    """What one file has given for a batch."""

    arrays: dict[str, Real] = msgspec.field(default_factory=dict)  # each [drop] or [drop, ue]
    units: dict[str, str] = msgspec.field(default_factory=dict)  # of each of a user's arrays
    failure: str = ""  # a sentence, in place of the arrays
    printed: str = ""  # the end of its output


class Scored(Message):
    results: dict[str, ScoreResult] = msgspec.field(default_factory=dict)  # by the file's name


class End(Message):
    """The batch is over: put its state and recording on disk."""


class RecordingDigest(Message):
    """The length and SHA-256 of the recording so far; empty where there is none."""

    file: str = ""
    size: int = 0
    sha256: str = ""


class SuppliedChannel(Message):
    """One drop of a channel file. It is never sent: the air puts it in the recording."""

    H: Complex  # [ΣM, ΣN], or [F, ΣM, ΣN] on the OFDM air
    picked: dict[str, Real] = msgspec.field(default_factory=dict)  # this drop's rows of `Done.picked`


class SuppliedSetup(Message):
    """One set-up of a file, in the file's own unit of gain. Like `SuppliedChannel`, it is only recorded."""

    gain: Real  # [bs, ue], linear
    R: Complex | None = None  # [bs, ue, M, M], with the line of sight
    rician_k: Real | None = None  # [bs, ue], linear
    los: Complex | None = None  # [bs, ue, M], each with the squared norm M or 0
    pilot: Real | None = None  # [ue], from 0
    serves: Flags | None = None  # [bs, ue]
    distance_m: Real | None = None  # [bs, ue]


Supplied = SuppliedChannel | SuppliedSetup  # what a recording holds of the air's input file
