"""What planning has brought each node. The air keeps it for the whole set-up, and so over a restart."""

from collections import defaultdict

from airlink.wire.messages import Parcel


class Plans:
    """Of the set-up with this `number`."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.closed = False  # some of the set-up's fading has been heard
        self._parcels: dict[str, list[Parcel]] = defaultdict(list)

    def add(self, receiver: str, parcel: Parcel) -> None:
        """Its `peer` is its sender."""
        self._parcels[receiver].append(parcel)

    def of(self, node: str) -> tuple[Parcel, ...]:
        return tuple(self._parcels.get(node, ()))
