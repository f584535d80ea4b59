"""The scenario: every key, its type, its default and its limits. docs/scenarios.md describes them."""

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, field_serializer

from airlink.channel_file import DoubtName
from airlink.errors import BadInput

FORMAT = 3  # earlier ones differ only in their defaults, which airbed/upgrade/scenarios.py has
MOST_NODES = 10_000
LONGEST_PILOT = 65_536
_LARGEST_TOML_INTEGER = 2**63 - 1


def _seed(value: Any) -> Any:
    """A seed past TOML's 64 bits is stored as a string of digits. "random" has Airbed draw one."""
    if isinstance(value, str) and value == "random":
        return None
    is_digits = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 80
    return int(value) if is_digits else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _spans(value: Any) -> Any:
    spans = value if isinstance(value, list) else [value]
    for span in spans:
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", str(span))
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise ValueError('lists places from 0 and rising ranges of them, as in ["0-3", 24]')
    return spans


def _wall(value: Any) -> Any:
    if not (isinstance(value, bool) or value == "auto"):
        raise ValueError('is true, false or "auto"')
    return value


def _fault(value: Any) -> Any:
    """A [[fault]] table as its spec."""
    if not isinstance(value, dict):
        return value
    if value.keys() == {"spec"}:
        return value["spec"]
    if not {"kind", "nodes", "iterations"} <= value.keys():
        raise ValueError('needs spec = "kill:bs-7@20", or else kind, nodes and iterations')
    rest = dict(value)
    kind = rest.pop("kind")
    nodes = rest.pop("nodes")
    span = rest.pop("iterations")
    if isinstance(span, list):
        raise ValueError('needs iterations = 20 or iterations = "5-30", not a list')
    names = ",".join(map(str, nodes)) if isinstance(nodes, list) else nodes
    return f"{kind}:{names}@{span}" + "".join(f",{key}={option}" for key, option in rest.items())


Nodes = Annotated[int, Field(ge=1, le=MOST_NODES)]
BsAntennas = Annotated[int, Field(ge=1, le=1024)]
UeAntennas = Annotated[int, Field(ge=1, le=64)]
Decibels = Annotated[float, Field(ge=-250, le=250)]
Metres = Annotated[float, Field(ge=-1e8, le=1e8)]
Positions = (
    str | Annotated[list[Annotated[list[Metres], Field(min_length=2, max_length=3)]], Field(min_length=1)]
)
Correlation = Annotated[float, Field(ge=0, lt=1)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]
Degrees = Annotated[float, Field(ge=0, le=360)]
Nanoseconds = Annotated[float, Field(ge=0, le=1e9)]
PartsPerBillion = Annotated[float, Field(ge=0, le=1e6)]
GainError = Annotated[float, Field(ge=0, le=30)]
Spans = Annotated[list[int | str], Field(max_length=LONGEST_PILOT), BeforeValidator(_spans)]
Pick = Nodes | Annotated[list[Annotated[int, Field(ge=0, le=2**40)]], Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class Network(Section):
    bs: Nodes = 25
    ues: Nodes = 16
    bs_antennas: BsAntennas | list[BsAntennas] = 4
    ue_antennas: UeAntennas | list[UeAntennas] = 2
    ue_streams: UeAntennas | list[UeAntennas] = 1
    layout: Literal["grid", "random"] = "grid"
    area_m: Annotated[float, Field(gt=0, le=1e6)] | None = None
    wrap_around: bool = False
    spacing_m: Annotated[float, Field(gt=0, le=1e6)] = 100.0
    bs_height_m: Annotated[float, Field(ge=0, le=1e6)] = 10.0
    bs_power_dbm: Decibels = 30.0
    ue_power_dbm: Decibels = 20.0
    bs_noise_dbm: Decibels = -95.0
    ue_noise_dbm: Decibels = -95.0
    bs_positions: Positions | None = None
    ue_positions: Positions | None = None

    def each(self, key: str) -> tuple[int, ...]:
        """The number for each node, of a key that may give one for them all."""
        given = getattr(self, key)
        nodes = self.bs if key.startswith("bs_") else self.ues
        if isinstance(given, list) and len(given) != nodes:
            raise BadInput(
                f"network.{key} lists {len(given)} numbers for {nodes} nodes. Give one each, or one number."
            )
        return tuple(given) if isinstance(given, list) else (given,) * nodes

    def set_size(self, key: str, size: int, source: str) -> None:
        """Take a size from a file. Raises BadInput if the scenario says another."""
        given = getattr(self, key)
        if key in self.model_fields_set and set(given if isinstance(given, list) else [given]) != {size}:
            raise BadInput(f"network.{key} = {given}, but {source} has {size}. Remove network.{key}.")
        setattr(self, key, size)


class Channel(Section):
    gain_db: Decibels = 0.0
    path_loss_exponent: Annotated[float, Field(ge=0, le=10)] = 3.67
    shadowing_db: Annotated[float, Field(ge=0, le=30)] = 0.0
    shadowing_decorrelation_m: Annotated[float, Field(gt=0, le=1e6)] | None = None
    angular_spread_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    realisations: Annotated[int, Field(ge=1, le=10_000_000)] = 1
    rician_k_db: Annotated[float, Field(ge=-100, le=100)] | None = None
    los_phase: Literal["random", "known"] = "random"
    bs_correlation: Correlation = 0.0
    ue_correlation: Correlation = 0.0
    speed_kmh: Annotated[float, Field(ge=0, le=30_000)] = 0.0
    motion: Literal["jakes", "gauss-markov"] = "jakes"
    carrier_ghz: Annotated[float, Field(gt=0, le=1000)] = 3.5
    interval_ms: Annotated[float, Field(gt=0, le=1e6)] | None = None
    file: str | None = None
    variable: str | None = None
    imag_variable: str | None = None
    axes: str | None = None
    link: Literal["uplink", "downlink"] | None = None
    preset: str | None = None
    index: dict[str, Annotated[int, Field(ge=0, le=2**40)]] | None = None
    nan_is_no_link: bool | None = None
    fft_size: Annotated[int, Field(ge=1, le=2**24)] | None = None
    subcarrier_order: Literal["rising", "fft"] | None = None
    skip_subcarriers: Spans | None = None
    time_ues: bool | None = None
    skip_empty_drops: bool | None = None
    accept: Annotated[list[DoubtName], BeforeValidator(_listed)] | None = None
    pick_bs: Pick | None = None
    pick_ues: Pick | None = None
    setups: str | None = None

    @property
    def input_key(self) -> str:
        """The key of this table that names the air's input file, if there is one."""
        return "file" if self.setups is None else "setups"

    @property
    def input_file(self) -> str | None:
        """The file of channels or of set-ups, which only the air opens."""
        return self.file if self.setups is None else self.setups


class Ofdm(Section):
    subcarriers: Annotated[int, Field(ge=1, le=LONGEST_PILOT)] | None = None
    spacing_khz: Annotated[float, Field(ge=1e-3, le=1e6)] = 30.0
    delay_spread_ns: Nanoseconds = 0.0
    cyclic_prefix: Literal["normal", "ideal"] = "normal"

    @property
    def band(self) -> int:
        """F. The narrowband air has one subcarrier."""
        return self.subcarriers or 1


class Radio(Section):
    bs_gain_error_db: GainError = 0.0
    bs_phase_error_deg: Degrees = 0.0
    bs_phase_offset_deg: Degrees = 0.0
    drift_deg: Degrees = 0.0
    ue_gain_error_db: GainError = 0.0
    ue_phase_error_deg: Degrees = 0.0
    evm_db: Annotated[float, Field(ge=-200, le=0)] | None = None
    bs_clock_error_ns: Nanoseconds = 0.0
    bs_frequency_error_ppb: PartsPerBillion = 0.0
    ue_frequency_error_ppb: PartsPerBillion = 0.0

    def in_use(self, *names: str) -> list[str]:
        """The full keys of those that are not 0."""
        return [f"radio.{name}" for name in names if getattr(self, name)]

    @property
    def frequency_keys(self) -> list[str]:
        return self.in_use("bs_frequency_error_ppb", "ue_frequency_error_ppb")


class Training(Section):
    scheme: str = "ota"
    iterations: Annotated[int, Field(ge=1, le=100_000)] = 50
    pilots: Literal["orthogonal", "random", "reuse"] = "orthogonal"
    clusters: Literal["all", "book"] | None = None
    csi: Literal["estimated", "perfect"] = "estimated"
    pilot_length: Annotated[int, Field(ge=1, le=LONGEST_PILOT)] | None = None
    step: Annotated[float, Field(gt=0, le=1)] | None = None
    weights: list[Annotated[float, Field(gt=0, le=1e12)]] | None = None
    power_scaling: Literal["statistical", "strict"] | Annotated[float, Field(ge=1e-40, le=1e20)] = (
        "statistical"
    )
    power_limit: Literal["measure", "enforce"] = "enforce"
    beta_step_db: Annotated[float, Field(ge=0, le=100)] = 0.0
    start: Literal["matched-filter", "random"] = "matched-filter"
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    every_iteration: bool | None = None
    block_frames: Annotated[float, Field(gt=0)] | None = None
    options: dict[str, Any] | None = None


class Backhaul(Section):
    delay: Annotated[int, Field(ge=0, le=1000)] | None = None
    bits: Annotated[int, Field(ge=1, le=32)] | None = None
    allowed: bool = False


class Data(Section):
    symbols: Annotated[int, Field(ge=2, le=1_000_000)] | None = None


class Scoring(Section):
    uplink: bool = False
    extra: Annotated[list[str], BeforeValidator(_listed), Field(max_length=32)] | None = None
    lead: str | None = None
    prelog: Annotated[float, Field(gt=0, le=1)] = 1.0
    bandwidth_mhz: Annotated[float, Field(ge=1e-3, le=1e5)] = 20.0


class Run(Section):
    seed: Annotated[Annotated[int, Field(ge=0, lt=2**256)] | None, BeforeValidator(_seed)] = None
    drops: Annotated[int, Field(ge=1, le=10_000_000)] | None = None
    backend: str = "processes"
    batch: Annotated[int, Field(ge=1)] | None = None
    workers: Annotated[int, Field(ge=1, le=4096)] | None = None
    scheduler: str | None = None
    hosts: Annotated[list[str], BeforeValidator(_listed)] | None = None
    air_address: str | None = None
    record: bool | None = None
    save_state: bool = False
    wall: Annotated[Literal["auto"] | bool, BeforeValidator(_wall)] = "auto"
    deadline_ms: Annotated[float, Field(gt=0, le=3.6e6)] = 200.0
    realtime: bool = False
    timeout_s: Seconds = 30.0
    join_timeout_s: Seconds = 120.0

    @field_serializer("seed")
    def _store_seed(self, seed: int | None) -> int | str | None:
        return str(seed) if seed is not None and seed > _LARGEST_TOML_INTEGER else seed


class Scenario(Section):
    """Every setting of a run, by section. docs/scenarios.md lists the keys.

    >>> scenario = Scenario(network={"bs": 9, "ues": 6}, fault=["kill:bs-7@20"])
    >>> scenario.network.bs, scenario.training.scheme
    (9, 'ota')
    """

    format: int = FORMAT
    network: Network = Field(default_factory=Network)
    channel: Channel = Field(default_factory=Channel)
    ofdm: Ofdm = Field(default_factory=Ofdm)
    radio: Radio = Field(default_factory=Radio)
    training: Training = Field(default_factory=Training)
    backhaul: Backhaul = Field(default_factory=Backhaul)
    data: Data = Field(default_factory=Data)
    score: Scoring = Field(default_factory=Scoring)
    run: Run = Field(default_factory=Run)
    fault: list[Annotated[str, BeforeValidator(_fault)]] = Field(default_factory=list)
    _warnings: list[str] = PrivateAttr(default_factory=list)  # about how it was written


SECTIONS: dict[str, type[Section]] = {
    name: kind
    for name, field in Scenario.model_fields.items()
    if (kind := field.annotation) and kind in Section.__subclasses__()
}
KEYS = [f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields]
FILE_KEYS = (
    "file",
    "variable",
    "imag_variable",
    "axes",
    "link",
    "preset",
    "index",
    "nan_is_no_link",
    "fft_size",
    "subcarrier_order",
    "skip_subcarriers",
    "time_ues",
    "skip_empty_drops",
    "accept",
    "pick_bs",
    "pick_ues",
)
INPUT_KEYS = ("channel.file", "channel.setups")  # their contents count, and their paths do not
_OF_ANY_CHANNEL = ("gain_db", "motion", "carrier_ghz", "interval_ms")
MODEL_KEYS = tuple(key for key in Channel.model_fields if key not in (*FILE_KEYS, "setups", *_OF_ANY_CHANNEL))
# The keys of [run] that say how to run a scenario, and that a resumed run may change.
EXECUTION_KEYS = (
    "backend",
    "batch",
    "workers",
    "scheduler",
    "hosts",
    "air_address",
    "timeout_s",
    "join_timeout_s",
    "wall",
)
