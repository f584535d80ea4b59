"""Fault specs, KIND:NODES@ITERATIONS[,key=value], and the one table of their kinds.

A kind is a row of `KINDS`. It builds one of three things, and the rest of Airbed knows only those: an
`Outage`, for which nodes are killed, paused or partitioned; a `Freeze`; or a `LinkFault`, which the air
applies to messages.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import partial
from itertools import groupby
from typing import Any

from airlink.entropy import by_lot
from airlink.errors import BadInput, suggest
from airlink.incidents import Cause
from airlink.names import index_of, listing, role_of
from airlink.settings import LinkFault
from airlink.states import FaultKind
from orchestrator.plan import Fault, Freeze, Outage

MOST_TARGETS = 10_000_000  # nodes that a run's faults name, each as often as it is named
_LONGEST_PATTERN = 100  # characters of one word that names nodes
_HOUR_MS = 3.6e6
_RANGES = {
    "p": (0, 1),
    "ms": (0, _HOUR_MS),
    "jitter_ms": (0, _HOUR_MS),
    "sigma": (0, 10),
    "stale": (1, 1000),
    "after": (1, 10**6),
    "pattern": (0, 10**6),
}
_WHOLE = ("stale", "after", "pattern")
_CHOICES = {
    "direction": ["tx", "rx", "both"],
    "independent": ["true", "false"],
    "dist": ["uniform", "exponential", "lognormal"],
}
_LINK_OPTIONS = ("p", "phase", "direction", "independent", "after", "pattern")
_LENGTH_TWICE = "give its length once: as a range, or with one option"
SPEC = re.compile(r"([^:]+):([^@]+)@([^,]+)((?:,[^,=]+=[^,=]+)*+)")
_SPAN = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{1,9})?)?")
_SHARE = re.compile(r"(bs|ue)-([0-9]{1,3}(?:\.[0-9]{1,6})?)%")
_NODE_RANGE = re.compile(r"(bs|ue)-([0-9]{1,5})(?:\.\.|-)(?:\1-)?([0-9]{1,5})")


@dataclass(frozen=True)
class ParsedSpec:
    """A spec whose parts are each sound."""

    nodes: tuple[str, ...]
    first: int
    range_end: int | None  # if a range was given
    iterations: int  # the run's last
    options: dict[str, str]
    chosen: int  # how many of its nodes a share takes; 0 is all
    kind: str
    key: bytes  # the air's

    @property
    def drawn(self) -> tuple[str, ...]:
        """Its nodes, for a fault that takes the same ones in the whole run."""
        if not self.chosen:
            return self.nodes
        return by_lot(self.nodes, self.chosen, self.key, "share", self.kind, self.first)

    @property
    def last(self) -> int:
        """From the range, or from `after`. With neither, a fault lasts one iteration."""
        if self.range_end is None:
            return min(self.first + int(self.options.get("after", 1)) - 1, self.iterations)
        if "after" in self.options:
            raise BadInput(_LENGTH_TWICE)
        return self.range_end


@dataclass(frozen=True)
class KindOfFault:
    example: str
    options: tuple[str, ...]  # each is in _RANGES or _CHOICES, or is `phase`
    build: Callable[[ParsedSpec], Fault]  # it raises BadInput for options that do not go together
    misses: Mapping[str, tuple[Cause, ...]] = field(default_factory=dict)  # of a LinkFault, by direction


def _outage(how: FaultKind, spec: ParsedSpec) -> Outage:
    return Outage(how, spec.drawn, spec.first, spec.last)


def _kill(spec: ParsedSpec) -> Outage:
    if spec.range_end not in (None, spec.iterations):
        raise BadInput("a kill lasts to the end; use restart for a node that comes back")
    return Outage(FaultKind.KILL, spec.drawn, spec.first, spec.iterations)


def _pause(spec: ParsedSpec) -> Outage | Freeze:
    if "ms" not in spec.options:
        return _outage(FaultKind.PAUSE, spec)
    if "after" in spec.options or spec.range_end is not None:
        raise BadInput(_LENGTH_TWICE)
    return Freeze(spec.drawn, spec.first, float(spec.options["ms"]))


def _on_messages(kind: FaultKind, spec: ParsedSpec) -> LinkFault:
    options = spec.options
    dist: Any = options.get("dist", "uniform")
    fault = LinkFault(
        kind,
        spec.nodes,
        spec.first,
        spec.last,
        phase=options.get("phase"),
        direction=options.get("direction", "rx" if "stale" in options else "both"),
        p=float(options.get("p", 1)),
        ms=float(options.get("ms", 0)),
        jitter_ms=float(options.get("jitter_ms", 0)),
        stale=int(options.get("stale", 0)),
        pattern=int(options["pattern"]) if "pattern" in options else None,
        dist=dist,
        sigma=float(options.get("sigma", 1 if dist == "lognormal" else 0)),
        chosen=spec.chosen,
    )
    # Drops that draw apart cannot always share a batch, so a certain fault does so only if it is told to.
    given = options.get("independent")
    return replace(fault, independent=given == "true" if given else fault.has_chance)


def _delay(spec: ParsedSpec) -> LinkFault:
    fault = _on_messages(FaultKind.DELAY, spec)
    if ("ms" in spec.options) == bool(fault.stale):
        raise BadInput("a delay needs either ms, or stale (in iterations)")
    if fault.stale and (fault.direction != "rx" or spec.options.keys() & {"jitter_ms", "dist"}):
        raise BadInput("a delay in iterations applies to receptions only, and has no jitter and no dist")
    for key, dist in (("jitter_ms", "uniform"), ("sigma", "lognormal")):
        if key in spec.options and fault.dist != dist:
            raise BadInput(f"{key} goes with dist={dist} only")
    return fault


KINDS = {
    "drop": KindOfFault(
        "drop:ue-*@5-30,p=0.2,phase=ul2",
        _LINK_OPTIONS,
        partial(_on_messages, FaultKind.DROP),
        {"tx": (Cause.TRANSMISSION_DROPPED,), "rx": (Cause.RECEPTION_DROPPED,)},
    ),
    "delay": KindOfFault(
        "delay:bs-3@10-20,ms=250",
        ("ms", "dist", "jitter_ms", "sigma", "stale", *_LINK_OPTIONS),
        _delay,
        {"tx": (Cause.TRANSMISSION_LATE,), "rx": (Cause.RECEPTION_LATE, Cause.RECEPTION_STALE)},
    ),
    "kill": KindOfFault("kill:bs-7@20", (), _kill),
    "restart": KindOfFault("restart:bs-1@20,after=5", ("after",), partial(_outage, FaultKind.KILL)),
    "pause": KindOfFault("pause:bs-2@10-14", ("after", "ms"), _pause),
    "partition": KindOfFault("partition:bs-0..4@10-14", ("after",), partial(_outage, FaultKind.PARTITION)),
}


class Roster:
    """A network's nodes. Finding one by its name takes no longer in a large network."""

    def __init__(self, nodes: list[str]) -> None:
        self._nodes = nodes
        self._places = {node: place for place, node in enumerate(nodes)}
        self._selected: dict[str, tuple[str, ...]] = {}

    def select(self, text: str) -> tuple[str, ...]:
        """The nodes that `bs-7`, `ue-*`, `bs-0..4` or a list of these names, in node order."""
        if text not in self._selected:
            chosen: set[str] = set()
            named = 0
            for word in dict.fromkeys(re.split(r"[,+]", text.lower().replace(" ", ""))):
                found = self._named_by(word)
                if not found or not self._places.keys() >= found:
                    raise BadInput(f"there is no node {word!r}; there are {listing(ranges(self._nodes))}")
                chosen |= found
                if (named := named + len(found)) > MOST_TARGETS:
                    raise BadInput(f"it names nodes over {MOST_TARGETS:,} times. Name each once")
            self._selected[text] = tuple(sorted(chosen, key=self._places.__getitem__))
        return self._selected[text]

    def _named_by(self, word: str) -> set[str]:
        if span := _NODE_RANGE.fullmatch(word):
            return {f"{span[1]}-{index}" for index in range(int(span[2]), int(span[3]) + 1)}
        if word in self._places or len(word) > _LONGEST_PATTERN:
            return {word}
        return {node for node in self._nodes if fnmatchcase(node, word.replace("[", "?["))}


def select(text: str, nodes: list[str]) -> tuple[str, ...]:
    """As `Roster.select`, for one text."""
    return Roster(nodes).select(text)


def _share(text: str, roster: Roster) -> tuple[tuple[str, ...], int]:
    """The nodes that a fault names, and how many of them it takes if it names a share, such as `bs-20%`."""
    if "%" not in text:
        return roster.select(text), 0
    if not (share := _SHARE.fullmatch(text.lower())) or float(share[2]) > 100:
        raise BadInput("a share is written as bs-20% or ue-50%, up to 100%, and stands alone in its fault")
    of_role = roster.select(f"{share[1]}-*")
    if not (count := math.floor(len(of_role) * float(share[2]) / 100 + 0.5)):
        least = math.ceil(1000 / len(of_role)) / 10
        raise BadInput(f"{text} of {len(of_role)} nodes is none of them; {share[1]}-{least:g}% is one")
    return of_role, count if count < len(of_role) else 0


def ranges(nodes: Sequence[str]) -> list[str]:
    """The words that `select` these nodes, such as bs-0..4 and ue-2."""
    runs = groupby(enumerate(nodes), lambda pair: (role_of(pair[1]), index_of(pair[1]) - pair[0]))
    names = ([node for _, node in run] for _, run in runs)
    return [f"{run[0]}..{index_of(run[-1])}" if run[1:] else run[0] for run in names]


def parse(spec: str, nodes: list[str], phases: list[str], iterations: int, key: bytes) -> Fault:
    """One fault, for a run with these nodes and phases, iterations 0 to `iterations`, and this air's key."""
    return parse_in(Roster(nodes), spec, phases, iterations, key)


def refuse_too_many_targets(specs: Iterable[str], roster: Roster) -> None:
    """The air's settings and the summary list the nodes of each fault."""
    targets = 0
    for spec in specs:
        with suppress(BadInput):  # `parse_in` says what is wrong with it
            targets += len(_share(spec.replace(" ", "").partition(":")[2].partition("@")[0], roster)[0])
            if targets <= MOST_TARGETS:
                continue
        break
    if targets > MOST_TARGETS:
        raise BadInput(
            f"The faults name nodes more than {MOST_TARGETS:,} times, which is the limit. "
            "Give one fault a range of iterations, in place of one fault for each."
        )


def parse_in(roster: Roster, spec: str, phases: list[str], iterations: int, key: bytes) -> Fault:
    """As `parse`, for one of many faults."""
    match = SPEC.fullmatch(spec.replace(" ", ""))
    word = spec.partition(":")[0].strip().lower()
    try:
        if not match:
            raise BadInput("write KIND:NODES@ITERATIONS[,key=value]")
        if word not in KINDS:
            raise BadInput(f"there is no kind {word!r}. {suggest(word, KINDS)[:-1]}")
        first, last = _span(match[3], iterations)
        options = _options(word, match[4], phases)
        named, chosen = _share(match[2], roster)
        return KINDS[word].build(ParsedSpec(named, first, last, iterations, options, chosen, word, key))
    except BadInput as error:
        example = KINDS.get(word, KINDS["kill"]).example
        raise BadInput(f"Fault {spec!r}: {error}. For example: {example}") from None


def identity(fault: Fault) -> Fault:
    """What is equal for two spellings of one fault."""
    return replace(fault, independent=False) if isinstance(fault, LinkFault) else fault


def refuse_repeats(faults: Iterable[tuple[str, Fault]]) -> None:
    """Raises BadInput if two (spec, fault) pairs are one fault, and it would matter how often that counts."""
    specs: dict[Fault, str] = {}
    for spec, fault in faults:
        if (known := identity(fault)) in specs and not isinstance(fault, Outage):
            raise BadInput(
                f"Fault {spec!r} is given twice: the run has {specs[known]!r} already. Give it once. "
                "For more of it, raise its p or its ms."
            )
        specs[known] = spec


def _span(text: str, iterations: int) -> tuple[int, int | None]:
    """The first iteration and, if a range was given, the last."""
    if text == "*":
        return 0, iterations
    span = _SPAN.fullmatch(text)
    if not span:
        raise BadInput(f"{text!r} is no iteration or range, such as 20, 5-30, 5- or *")
    first, last = int(span[1]), (int(span[3] or iterations) if span[2] else None)
    if max(first, last or 0) > iterations:
        raise BadInput(f"the run has only iterations 0 to {iterations}")
    if last is not None and last < first:
        raise BadInput(f"the range {text} runs backwards")
    return first, last


def _options(kind: str, text: str, phases: list[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in text.split(",")[1:]:
        key, value = pair.split("=")
        key = {"jitter": "jitter_ms", "iterations": "stale"}.get(key, key)
        if key not in KINDS[kind].options:
            raise BadInput(f"{kind} takes {', '.join(KINDS[kind].options) or 'no options'}, not {key!r}")
        if key in options:
            raise BadInput(f"{key} is given twice")
        if key == "independent":
            value = value.lower()  # a TOML boolean arrives as True
        if key in _RANGES:
            _check_number(key, value)
        elif value not in (choices := _CHOICES.get(key, phases)):
            raise BadInput(f"{key} is one of {', '.join(choices)}, not {value!r}")
        options[key] = value
    return options


def _check_number(key: str, text: str) -> None:
    low, high = _RANGES[key]
    try:
        number = int(text) if key in _WHOLE else float(text)
    except ValueError:
        number = math.nan
    if not low <= number <= high:
        what = "whole number" if key in _WHOLE else "number"
        raise BadInput(f"{key} is a {what} from {low:.0f} to {high:.0f}, not {text!r}")
