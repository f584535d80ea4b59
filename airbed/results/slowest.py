"""The node and the host that stand out in a run's testbed time, in words. docs/time.md has the rules."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from statistics import median

from airbed.display.console import duration
from airbed.results.timing import Timing
from airlink.names import listing, role_of
from airlink.wire.times import NodeTimes

NODE, HOST = "Slowest node", "Slowest host"  # the labels of `standouts`
_LEAST_MS = 80.0  # in the whole run; a machine's own hiccups take less
_LEAST_SHARE = 0.2  # of the time for which phases were open
_LEAST_FACTOR = 3.0  # over the others
_PARTS = {"compute_ms": "in the scheme's code", "wire_ms": "on the wire", "held_ms": "held by faults"}


def standouts(timing: Timing) -> dict[str, str]:
    """By their labels. It is empty for a run in which nobody kept the others waiting."""
    said = {}
    nodes = slow_nodes(timing)
    if nodes:
        said[NODE] = _of_node(timing, nodes)
    if host := slow_host(timing):
        own = [timing.nodes[name] for name in nodes if timing.nodes[name].host == host]
        # A node whose own code or fault is slow says nothing against its machine.
        explained_ms = sum(node.blocking_ms for node in own if _work_ms(node) > node.wire_ms)
        if explained_ms < timing.hosts[host].blocking_ms / 2:
            said[HOST] = _of_host(timing, host)
    return said


def slow_nodes(timing: Timing) -> list[str]:
    """The slowest first. Two that are equally slow are never awaited alone, so their own times count too."""
    roles: dict[str, dict[str, NodeTimes]] = defaultdict(dict)
    for name, node in timing.nodes.items():
        roles[role_of(name)][name] = node
    excess_ms: dict[str, float] = {}
    for of_role in roles.values():
        peers = (of_role if len(of_role) > 1 else timing.nodes).values()
        for measure in (_work_ms, lambda node: node.blocking_ms):
            usual_ms = _usual(map(measure, peers))
            for name, node in of_role.items():
                if _stands_out(timing, measure(node), usual_ms):
                    excess_ms[name] = max(excess_ms.get(name, 0.0), measure(node) - usual_ms)
    return sorted(excess_ms, key=lambda name: -excess_ms[name])


def slow_host(timing: Timing) -> str | None:
    """The one that phases waited for alone, because its nodes take longer than those of other hosts.

    Waiting says little by itself: a host that has all UEs is awaited alone in each of their phases.
    Batches that run side by side on several machines never wait for each other, so none is slow then.
    """
    if len(timing.hosts) < 2 or any(node.host not in timing.hosts for node in timing.nodes.values()):
        return None
    least_ms = _least_ms(timing)
    cost_ms = {
        name: min(host.blocking_ms, _lag_ms(timing, name))
        for name, host in timing.hosts.items()
        if host.blocking_ms >= least_ms
    }
    return max(
        (name for name, ms in cost_ms.items() if ms >= least_ms), key=cost_ms.__getitem__, default=None
    )


def _lag_ms(timing: Timing, host: str) -> float:
    """How much longer the round trips of a usual node of each role took there than elsewhere, in all."""
    here: dict[str, list[NodeTimes]] = defaultdict(list)
    elsewhere: dict[str, list[NodeTimes]] = defaultdict(list)
    for name, node in timing.nodes.items():
        if node.round_trips:
            (here if node.host == host else elsewhere)[role_of(name)].append(node)
    lag_ms = 0.0
    for role, nodes in here.items() if elsewhere else ():
        trips = median(node.round_trips for node in nodes)
        if role in elsewhere:
            lag_ms += trips * (_trip_ms(nodes) - _trip_ms(elsewhere[role]))
        else:  # other roles run other code and send other blocks, so only a far slower wire counts
            queue_ms = sum(node.compute_ms or 0.0 for node in nodes) / trips / 2  # on one shared core
            wire_ms, usual_ms = _wire_ms(nodes) - queue_ms, _wire_ms(chain(*elsewhere.values()))
            if wire_ms >= _LEAST_FACTOR * usual_ms:
                lag_ms += trips * (wire_ms - usual_ms)
    return lag_ms


def _trip_ms(nodes: Iterable[NodeTimes]) -> float:
    return median(((node.compute_ms or 0.0) + node.wire_ms) / node.round_trips for node in nodes)


def _wire_ms(nodes: Iterable[NodeTimes]) -> float:
    """Of one round trip."""
    return median(node.wire_ms / node.round_trips for node in nodes)


def _work_ms(node: NodeTimes) -> float:
    return (node.compute_ms or 0.0) + node.held_ms


def _usual(values: Iterable[float]) -> float:
    """The median of all but the largest."""
    return median(sorted(values)[:-1] or [0.0])


def _stands_out(timing: Timing, ms: float, usual_ms: float) -> bool:
    return ms >= _LEAST_FACTOR * usual_ms and ms - usual_ms >= _least_ms(timing)


def _least_ms(timing: Timing) -> float:
    return max(_LEAST_MS, _LEAST_SHARE * timing.total_ms)


def _each(timing: Timing, ms: float) -> str:
    return duration(ms / timing.iterations / 1000)


def _of_node(timing: Timing, slow: list[str]) -> str:
    node = timing.nodes[slow[0]]
    part = max(_PARTS, key=lambda name: getattr(node, name) or 0.0)
    where = _PARTS[part]
    if part == "wire_ms" and node.compute_ms is None:
        where = "in its code or on the wire"
    name = f"{slow[0]} on {node.host}" if len(timing.hosts) > 1 else slow[0]
    ms = getattr(node, part) or 0.0
    text = f"{name}: {_each(timing, ms)} per iteration {where}, {duration(ms / 1000)} in all"
    return text + (f". Also slow: {listing(slow[1:], 4)}" if slow[1:] else "")


def _of_host(timing: Timing, host: str) -> str:
    def trip_ms(part: str, there: bool) -> float:
        nodes = [node for node in timing.nodes.values() if (node.host == host) == there]
        return sum(getattr(node, part) or 0.0 for node in nodes) / sum(node.round_trips for node in nodes)

    part = max(("compute_ms", "wire_ms"), key=lambda one: trip_ms(one, True) - trip_ms(one, False))
    here, elsewhere = (duration(trip_ms(part, there) / 1000) for there in (True, False))
    return (
        f"{host}: the others waited {_each(timing, timing.hosts[host].blocking_ms)} per iteration for it. "
        f"A round trip spends {here} {_PARTS[part]} there, and {elsewhere} elsewhere"
    )
