"""What the rest of Airbed may ask about a back end, in place of its name."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    name: str
    node_bytes: int = 0  # a node's own memory, before any arrays; 0 where nodes are objects
    containers: bool = False  # each node is walled in, so runs are recorded and audited unless told not to
    scheduler: bool = False  # it takes `run.scheduler`
    started_elsewhere: bool = False  # somebody else starts the nodes, so they may be other programs

    @property
    def own_processes(self) -> bool:
        """Each node is a process with a socket. Else they take turns, and batches go to workers."""
        return self.node_bytes > 0
