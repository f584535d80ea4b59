"""The JSON files of a run folder, as types. docs/runs.md says what each key means."""

from typing import Any, Literal, Self

import msgspec
from msgspec import Struct, field

from airbed.config.bill import Bill
from airbed.results.metrics import METRICS
from airbed.upgrade import Json
from airbed.upgrade import folders as formats
from airlink.events import IncidentCount
from airlink.wire.control import RecordingDigest

Status = Literal["ok", "degraded", "failed"]
_NULLABLE = ("error", "beta")  # any other key of summary.json is left out where it has no value


def to_json(record: Struct) -> Json:
    plain: Json = msgspec.to_builtins(record, enc_hook=float)  # the hook is for NumPy's floats
    return plain


class PhaseCount(Struct):
    name: str
    sender: str
    transmissions: int
    over_limit: int


class PlannedFault(Struct):
    spec: str
    nodes: list[str]
    first: int
    last: int


class Summary(Struct, kw_only=True):
    """summary.json. A run that has not ended has only the fields without a default."""

    format: int = formats.SUMMARY.number
    status: Status
    error: str | None
    scheme: str
    scheme_summary: str = ""
    backend: str
    drops: int
    drops_finished: int
    lost_drops: list[int] = field(default_factory=list)
    batch: int = 1
    metrics: dict[str, float] = field(default_factory=dict)  # of METRICS; in the file, each is a key
    backhaul_bytes: int | None = None  # these five need a finished drop
    air_bytes: int | None = None
    bill: Bill | None = None
    iteration_ms: float | None = None
    phases: list[PhaseCount] | None = None
    beta: float | None = None
    beta_percentile: int | float = 100
    beta_step_db: float = 0.0
    power_limit: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    faults: list[PlannedFault] = field(default_factory=list)
    incidents: list[IncidentCount] = field(default_factory=list)
    recording: list[RecordingDigest] | None = None
    versions: dict[str, str | int] | None = None
    positions: dict[str, list[list[float]]] | None = None
    wall: list[str] | None = None  # None where it is not known
    placement: dict[str, str] | None = None
    wall_s: float | None = None

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        metrics = {metric.name: stored[metric.name] for metric in METRICS if metric.name in stored}
        return msgspec.convert(stored | {"metrics": metrics}, cls)

    def to_json(self) -> Json:
        flat: Json = {}
        for key, value in to_json(self).items():
            if key == "metrics":
                flat |= value
            elif value is not None or key in _NULLABLE:
                flat[key] = value
        return flat


class PartNotes(Struct, kw_only=True):
    """What a file of parts/ holds beside its arrays."""

    format: int = formats.PART.number
    first: int
    iteration_ms: list[float]
    incidents: list[IncidentCount]
    seal: RecordingDigest
    wall: tuple[str, ...]


class Origin(Struct, kw_only=True):
    """origin.json: what a run began with, so that it is never resumed with anything else."""

    format: int = formats.ORIGIN.number
    airbed: str | None  # the release, if it is known
    scheme: str
    modules: dict[str, str]
    channel_file: str | None
    motion: str | None
    seed_drawn: bool
    phases: list[dict[str, str]]  # the `name` of each on the air
    settings: dict[str, Any]
