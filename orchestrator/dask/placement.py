"""Which worker of a Dask cluster gets which nodes. Nothing here speaks to Dask.

A worker that `run.hosts` names gets the nodes that it lists. The other nodes go to the other workers, or to
all if there is no other.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from airlink.errors import BadInput
from airlink.names import listing
from orchestrator.faults.specs import Roster

_MOST_LISTED = 20


@dataclass(frozen=True)
class WorkerId:
    address: str  # such as tcp://10.0.0.2:40211
    name: str  # Dask gives it the address, unless the worker was started with --name

    def __str__(self) -> str:
        return self.address if self.name == self.address else f"{self.name} ({self.address})"

    @property
    def machine(self) -> str:
        return machine_of(self.address)

    def is_at(self, place: str) -> bool:
        """Whether that is its address, with or without the protocol, or its machine's."""
        return place in (self.address, self._host_and_port) or place.strip("[]") == self.machine

    @property
    def _host_and_port(self) -> str:
        return self.address.rpartition("://")[2]


def machine_of(address: str) -> str:
    return address.rpartition("://")[2].rpartition(":")[0].strip("[]")


def local_names(workers: int) -> list[str]:
    """Of the workers of a cluster that Airbed starts."""
    return [f"worker-{number}" for number in range(workers)]


def parse_hosts(hosts: Iterable[str] | None, nodes: list[str]) -> dict[str, str]:
    """From entries WORKER=NODES, the WORKER of each node that they name."""
    places: dict[str, str] = {}
    roster = Roster(nodes)
    for host in hosts or ():
        place, _, wanted = (part.strip() for part in host.rpartition("="))
        if not (place and wanted):
            raise BadInput(f"--host {host} needs a worker and its nodes, such as --host worker-0=bs-0..12")
        try:
            selected = roster.select(wanted)
        except BadInput as error:
            raise BadInput(f"--host {host}: {error}.") from None
        for node in selected:
            if node in places:
                raise BadInput(f"--host places {node} twice: on {places[node]} and on {place}. Name it once.")
            places[node] = place
    return places


def unknown_worker(place: str, workers: Iterable[object], remedy: str) -> BadInput:
    return BadInput(
        f"--host (run.hosts) names the worker {place}, and the cluster has none of that name or address. "
        f"It has {listing(list(map(str, workers)), _MOST_LISTED)}. {remedy}"
    )


def deal(
    nodes: list[str], places: Mapping[str, str], workers: Iterable[WorkerId], most: int | None
) -> dict[str, WorkerId]:
    """Each node's worker, on at most `most` of them. `places` is what `parse_hosts` gives."""
    ordered = _machine_by_machine(workers)
    meant = {place: _meant_by(place, ordered) for place in dict.fromkeys(places.values())}
    named = {worker for some in meant.values() for worker in some}
    used = _needed(meant.values())
    if most and len(used) > most:
        raise BadInput(f"--host names {len(used)} workers, and --workers allows {most}. Raise --workers.")
    spare = [worker for worker in ordered if worker not in used]
    # Those that are not named come first if there are nodes left for them, and else last.
    spare.sort(key=named.__contains__, reverse=len(places) == len(nodes))
    used.update(spare[: most - len(used)] if most else spare)

    hands: dict[str | None, list[str]] = defaultdict(list)
    for node in nodes:
        hands[places.get(node)].append(node)
    free = used - named or used
    dealt: dict[str, WorkerId] = {}
    for place, hand in hands.items():
        allowed = used.intersection(meant[place]) if place else free
        takers = [worker for worker in ordered if worker in allowed]
        # The nodes are dealt out like cards, so that each worker gets its share of BSs and of UEs.
        dealt |= {node: takers[number % len(takers)] for number, node in enumerate(hand)}
    return {node: dealt[node] for node in nodes}


def _meant_by(place: str, workers: Sequence[WorkerId]) -> list[WorkerId]:
    found = [one for one in workers if one.name == place] or [one for one in workers if one.is_at(place)]
    if not found:
        raise unknown_worker(place, workers, "To wait for more workers, give their number with --workers.")
    return found


def _needed(choices: Iterable[list[WorkerId]]) -> set[WorkerId]:
    """The fewest workers among which is one of each list."""
    needed: set[WorkerId] = set()
    for choice in sorted(choices, key=len):
        if needed.isdisjoint(choice):
            needed.add(choice[0])
    return needed


def _machine_by_machine(workers: Iterable[WorkerId]) -> list[WorkerId]:
    """The first worker of each machine, then the second of each, so that any first few are spread out."""
    machines: dict[str, list[WorkerId]] = defaultdict(list)
    for worker in sorted(workers, key=lambda one: (one.machine, len(one.name), one.name)):
        machines[worker.machine].append(worker)
    ranked = [pair for some in machines.values() for pair in enumerate(some)]
    return [worker for _, worker in sorted(ranked, key=lambda pair: pair[0])]
