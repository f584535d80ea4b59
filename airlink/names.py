"""Who is who: the names of nodes and roles."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

AIR = "air"
ORCHESTRATOR = "orchestrator"
BS = "bs"
UE = "ue"
CPU = "cpu"
CONTAINER = "container"  # as a kind of wall
SCHEME_PACKAGE = "airbed_scheme_"  # how the name of each module of a loaded scheme begins

_NODE = re.compile(r"cpu|(bs|ue)-(0|[1-9][0-9]{0,5})")


def is_node(name: str) -> bool:
    return _NODE.fullmatch(name) is not None


def is_trace_name(name: str) -> bool:
    return 0 < len(name) <= 64 and name.isprintable()


def role_of(node: str) -> str:
    return node.partition("-")[0]


def index_of(node: str) -> int:
    return int(node.partition("-")[2] or 0)


def node_names(bs: int, ues: int, cpu: bool = False) -> list[str]:
    """Every node of a network, in the order in which the air sums them."""
    radios = [f"bs-{b}" for b in range(bs)] + [f"ue-{k}" for k in range(ues)]
    return [*radios, CPU] if cpu else radios


def along(nodes: list[str], chain: str) -> list[str]:
    """The BSs in the order in which a chain visits them."""
    return nodes[::-1] if chain == "down" else nodes


def node_order(node: str) -> tuple[str, int, str]:
    """A key to sort names by."""
    return node[:2], len(node), node


def common_parts(walls: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """What stood around all nodes, where some had other walls than others."""
    first, *rest = list(walls) or [()]
    return tuple(part for part in first if all(part in wall for wall in rest))


def listing(names: list[str] | tuple[str, ...], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest} more" if rest > 0 else "")


def spans(numbers: list[int]) -> str:
    """[1, 2, 3, 7] as 1-3, 7."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return listing([f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs])
