"""Fault specs, KIND:NODES@ITERATIONS[,key=value]."""

import math
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import groupby

from airlink.errors import BadInput, suggest
from airlink.names import index_of, listing, role_of
from airlink.settings import LinkFault
from airlink.states import FaultKind
from orchestrator.plan import Fault, Freeze, Outage

EXAMPLES = {
    FaultKind.DROP: "drop:ue-*@5-30,p=0.2,phase=ul2",
    FaultKind.DELAY: "delay:bs-3@10-20,ms=250",
    FaultKind.KILL: "kill:bs-7@20",
    FaultKind.RESTART: "restart:bs-1@20,after=5",
    FaultKind.PAUSE: "pause:bs-2@10-14",
    FaultKind.PARTITION: "partition:bs-0..4@10-14",
}
_LINK_KEYS = ("p", "phase", "direction", "independent", "after", "pattern")
_KEYS: dict[FaultKind, tuple[str, ...]] = {
    FaultKind.DROP: _LINK_KEYS,
    FaultKind.DELAY: ("ms", "jitter_ms", "stale", *_LINK_KEYS),
    FaultKind.KILL: (),
    FaultKind.RESTART: ("after",),
    FaultKind.PAUSE: ("after", "ms"),
    FaultKind.PARTITION: ("after",),
}
_HOUR_MS = 3.6e6
_RANGES = {
    "p": (0, 1),
    "ms": (0, _HOUR_MS),
    "jitter_ms": (0, _HOUR_MS),
    "stale": (1, 1000),
    "after": (1, 10**6),
    "pattern": (0, 10**6),
}
_CHOICES = {"direction": ["tx", "rx", "both"], "independent": ["true", "false"]}
SPEC = re.compile(r"([^:]+):([^@]+)@([^,]+)((?:,[^,=]+=[^,=]+)*)")
_SPAN = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{1,9})?)?")
_NODE_RANGE = re.compile(r"(bs|ue)-([0-9]{1,5})(?:\.\.|-)(?:\1-)?([0-9]{1,5})")


def select(text: str, nodes: list[str]) -> tuple[str, ...]:
    """The nodes that `bs-7`, `ue-*`, `bs-0..4` or a list of these names, in node order."""
    chosen: set[str] = set()
    known = set(nodes)
    for word in re.split(r"[,+]", text.lower().replace(" ", "")):
        if span := _NODE_RANGE.fullmatch(word):
            found = [f"{span[1]}-{index}" for index in range(int(span[2]), int(span[3]) + 1)]
        elif word in known:
            found = [word]
        else:
            found = [node for node in nodes if fnmatchcase(node, word.replace("[", "?["))]
        if not found or not known.issuperset(found):
            raise BadInput(f"there is no node {word!r}; there are {listing(ranges(nodes))}")
        chosen.update(found)
    return tuple(node for node in nodes if node in chosen)


def ranges(nodes: Sequence[str]) -> list[str]:
    """The words that `select` these nodes, such as bs-0..4 and ue-2."""
    runs = groupby(enumerate(nodes), lambda pair: (role_of(pair[1]), index_of(pair[1]) - pair[0]))
    names = ([node for _, node in run] for _, run in runs)
    return [f"{run[0]}..{index_of(run[-1])}" if run[1:] else run[0] for run in names]


def parse(spec: str, nodes: list[str], phases: list[str], iterations: int) -> Fault:
    """One fault, for a run with these nodes and phases and with iterations 0 to `iterations`."""
    match = SPEC.fullmatch(spec.replace(" ", ""))
    word = spec.partition(":")[0].strip().lower()
    kind = next((known for known in _KEYS if known == word), None)
    try:
        if not match:
            raise BadInput("write KIND:NODES@ITERATIONS[,key=value]")
        if kind is None:
            raise BadInput(f"there is no kind {word!r}. {suggest(word, _KEYS)[:-1]}")
        first, last = _span(match[3], iterations)
        options = _options(kind, match[4], phases)
        return _build(kind, select(match[2], nodes), first, last, iterations, options)
    except BadInput as error:
        raise BadInput(f"Fault {spec!r}: {error}. For example: {EXAMPLES[kind or FaultKind.KILL]}") from None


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


def _options(kind: FaultKind, text: str, phases: list[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in text.split(",")[1:]:
        key, value = pair.split("=")
        key = {"jitter": "jitter_ms", "iterations": "stale"}.get(key, key)
        if key not in _KEYS[kind]:
            raise BadInput(f"{kind} takes {', '.join(_KEYS[kind]) or 'no options'}, not {key!r}")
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
    (low, high) = _RANGES[key]
    whole = key in ("stale", "after", "pattern")
    try:
        number = int(text) if whole else float(text)
    except ValueError:
        number = math.nan
    if not low <= number <= high:
        raise BadInput(f"{key} is a {'whole ' * whole}number from {low:.0f} to {high:.0f}, not {text!r}")


def _build(
    kind: FaultKind,
    nodes: tuple[str, ...],
    first: int,
    last: int | None,
    iterations: int,
    options: dict[str, str],
) -> Fault:
    if kind is FaultKind.KILL:
        if last not in (None, iterations):
            raise BadInput("a kill lasts to the end; use restart for a node that comes back")
        return Outage(FaultKind.KILL, nodes, first, iterations)
    by_the_clock = kind is FaultKind.PAUSE and "ms" in options
    if by_the_clock + ("after" in options) + (last is not None) > 1:
        raise BadInput("give its length once: as a range, or with one option")
    if by_the_clock:
        return Freeze(nodes, first, float(options["ms"]))
    last = min(first + int(options.get("after", 1)) - 1, iterations) if last is None else last
    if kind in (FaultKind.DROP, FaultKind.DELAY):
        stale = int(options.get("stale", 0))
        if kind is FaultKind.DELAY and ("ms" in options) == bool(stale):
            raise BadInput("a delay needs either ms, or stale (in iterations)")
        if stale and (options.get("direction", "rx") != "rx" or "jitter_ms" in options):
            raise BadInput("a delay in iterations applies to receptions only, and has no jitter")
        p, ms, jitter_ms = (float(options.get(key, x)) for key, x in (("p", 1), ("ms", 0), ("jitter_ms", 0)))
        direction = options.get("direction", "rx" if stale else "both")
        phase = options.get("phase")
        independent = options.get("independent") == "true"
        pattern = int(options["pattern"]) if "pattern" in options else None
        return LinkFault(
            kind, nodes, first, last, phase, direction, p, ms, jitter_ms, stale, independent, pattern
        )
    return Outage(FaultKind.KILL if kind is FaultKind.RESTART else kind, nodes, first, last)
