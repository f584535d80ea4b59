"""A scheme's declaration as data, for the processes that must never run its code."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from airlink.names import CPU
from airlink.values import Options, from_plain, to_plain
from airlink.wire.messages import BACKHAUL, FailureCause
from nodes.interface.scheme import PARTS
from nodes.interface.state import shares_batches
from nodes.loading import catalogue
from nodes.loading.catalogue import Source
from nodes.loading.failures import LoadFailed
from nodes.scheme import BaseStation, CentralUnit, Phase, Scheme, UserEquipment

VARIABLE = "AIRBED_DECLARATION"  # names a file that another container has written, to use in place of a child
_AS_GIVEN = ("name", "summary", "percentile", "backhaul_delay")
_FLAGS = ("antenna_pilots", "streams", "reuse", "statistics", "wideband")
_OF_ITS_CODE = ("own_downlink", "iterates", "has_check", "shares_batches")


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """The fields of a `Scheme` but for its classes, and what those classes override."""

    name: str
    summary: str
    planning: tuple[Phase, ...]
    start: tuple[Phase, ...]
    iteration: tuple[Phase, ...]
    options: Options
    files: tuple[str, ...]
    percentile: float | None
    backhaul_delay: int
    antenna_pilots: bool
    streams: bool
    reuse: bool
    statistics: bool
    wideband: bool
    has_cpu: bool
    own_downlink: bool  # its BSs never send the default DL
    iterates: bool  # whether it has code of its own that runs in each iteration
    has_check: bool
    shares_batches: bool  # whether its nodes can take a block that only some drops of a batch have
    # These two come from reading a user's code before a new run. The audit has no use for them.
    slip: str = ""  # the first that its author has made, with the remedy
    ignored_keys: tuple[str, ...] = ()

    @property
    def radio_phases(self) -> int:
        """Of one iteration."""
        return sum(phase.kind != BACKHAUL for phase in self.iteration)

    @property
    def phase_names(self) -> list[str]:
        return [phase.name for phase in (*self.planning, *self.start, *self.iteration)]

    @property
    def has_backhaul(self) -> bool:
        """Whether it uses one in its drops, where it can carry fading."""
        return any(phase.kind == BACKHAUL for phase in (*self.start, *self.iteration))

    def under(self, options: Mapping[str, Any]) -> "Declaration":
        """As it runs with these options. A CPU that they leave no phase to send in is left out."""
        planning = tuple(one for one in self.planning if not one.only_if or options.get(one.only_if) is True)
        sends = any(phase.sender == CPU for phase in (*planning, *self.start, *self.iteration))
        return replace(
            self,
            planning=planning,
            statistics=self.statistics or bool(planning),
            has_cpu=self.has_cpu and (sends or planning == self.planning),
        )

    @staticmethod
    def of(scheme: Scheme) -> "Declaration":
        own_downlink = scheme.bs.downlink is not BaseStation.downlink
        learns = scheme.bs.update is not BaseStation.update or scheme.ue.learn is not UserEquipment.learn
        given: dict[str, Any] = {name: bool(getattr(scheme, name)) for name in _FLAGS}
        return Declaration(
            **given,
            name=str(scheme.name),
            summary=str(scheme.summary),
            planning=tuple(scheme.planning),
            start=tuple(scheme.start),
            iteration=tuple(scheme.iteration),
            options=from_plain(to_plain(scheme.options)),
            files=tuple(scheme.files),
            percentile=None if scheme.percentile is None else float(scheme.percentile),
            backhaul_delay=int(scheme.backhaul_delay),
            has_cpu=scheme.cpu is not None,
            own_downlink=own_downlink,
            iterates=learns or own_downlink,
            has_check=scheme.check is not None,
            shares_batches=shares_batches(scheme.bs) and shares_batches(scheme.ue),
        )

    def dumps(self, source: Source) -> str:
        return json.dumps(asdict(self) | {"options": to_plain(self.options), "digest": source.code.identity})


def read(data: bytes, source: Source) -> Declaration:
    """The scheme's code could have written anything, so every rule of `Scheme` is checked again here."""
    try:
        body = json.loads(data)
        if "error" in body:
            raise LoadFailed(str(body["error"]), FailureCause(body["cause"]))
        if body["digest"] != source.code.identity:
            raise LoadFailed(f"The scheme {source.path} has changed since its declaration was written.")
        given = {name: body[name] for name in (*_AS_GIVEN, *_FLAGS, "files")}
        for part in PARTS:
            given[part] = tuple(
                Phase(*(str(p[key]) for key in ("name", "kind", "sender", "chain", "only_if")))
                for p in body[part]
            )
        cpu = CentralUnit if body["has_cpu"] else None
        code: dict[str, Any] = {name: bool(body[name]) for name in _OF_ITS_CODE}
        plain = Declaration.of(Scheme(bs=BaseStation, cpu=cpu, options=from_plain(body["options"]), **given))
        ignored = tuple(key for key in ("training.step", "training.start") if key in body["ignored_keys"])
        return replace(plain, **code, slip=str(body["slip"]), ignored_keys=ignored)
    except LoadFailed:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise LoadFailed(f"The scheme {source.path} fails to load: it gave no valid declaration.") from None


def dumps(source: Source, make: Callable[[Scheme], Declaration] = Declaration.of) -> str:
    """It runs the scheme's file, and gives the declaration or the error for `read`."""
    try:
        return make(catalogue.load(source)).dumps(source)
    except LoadFailed as error:
        return json.dumps({"error": str(error), "cause": error.cause})
