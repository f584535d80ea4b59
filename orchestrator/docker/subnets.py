"""Eight addresses for each network, since the engine's default pools hold only about 30 networks."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Network

from airlink.errors import BadInput
from airlink.names import AIR

VARIABLE = "AIRBED_SUBNETS"
DEFAULT = "10.213"
BLOCKS = 8192  # in the /16


@dataclass(frozen=True)
class Subnet:
    prefix: str  # the first two numbers of each address
    block: int

    def __str__(self) -> str:
        return f"{self._host(0)}/29"

    def address(self, service: str) -> str:
        """Fixed, so that a node needs no DNS and gets its address back after a partition."""
        return self._host(2 if service == AIR else 3)

    def _host(self, number: int) -> str:
        return f"{self.prefix}.{self.block // 32}.{self.block % 32 * 8 + number}"


def chosen_prefix() -> str:
    prefix = os.environ.get(VARIABLE) or DEFAULT
    with suppress(ValueError):
        if IPv4Network(f"{prefix}.0.0/16").is_private and not prefix.startswith(("0.", "127.")):
            return prefix
    raise BadInput(
        f"{VARIABLE} = {prefix!r} should be the first two numbers of a private range, such as {DEFAULT}."
    )


def free_subnets(prefix: str, taken: Iterable[IPv4Network]) -> Iterator[Subnet]:
    """From the top of the range down, because Compose files fill it from the bottom."""
    whole = IPv4Network(f"{prefix}.0.0/16")
    near = [network for network in taken if network.overlaps(whole)]
    for block in reversed(range(BLOCKS)):
        subnet = Subnet(prefix, block)
        if not any(map(IPv4Network(str(subnet)).overlaps, near)):
            yield subnet


def none_free(prefix: str, needed: int) -> str:
    return (
        f"There are not {needed} free subnets in {prefix}.0.0/16. Remove unused networks "
        f"(`docker network ls`), or choose another range, such as {VARIABLE}=10.214"
    )
