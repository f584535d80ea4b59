"""Addresses as users write them, and looking up a host's name without waiting for ever."""

import ipaddress
import re
import socket
import threading

from airlink.errors import BadInput

DEFAULT_PORT = 5750
_ADDRESS = re.compile(r"(?:tcp://)?(?:([\w.*-]+)|\[([\w:.%-]+)\])(?::([0-9]{1,5}))?", re.ASCII)


def host_and_port(address: str, port: int = DEFAULT_PORT) -> tuple[str, int]:
    """From HOST, HOST:PORT or tcp://HOST:PORT. An IPv6 host stands in brackets if a port follows."""
    if _ip_version(address) == 6:
        return address, port
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[3] or 0) > 65535 or (match[2] and _ip_version(match[2]) != 6):
        raise BadInput(
            f"{address!r} is no address. "
            f"Write HOST:PORT, such as 127.0.0.1:{DEFAULT_PORT} or [::1]:{DEFAULT_PORT}."
        )
    return match[1] or match[2], int(match[3] or port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def endpoint(address: str) -> str:
    """An address as ZeroMQ wants it."""
    return f"tcp://{join_address(*host_and_port(address))}"


def _ip_version(host: str) -> int | None:
    try:
        return ipaddress.ip_address(host).version
    except ValueError:
        return None


class Lookup:
    """A host's numeric addresses, IPv4 first. A resolver cannot be interrupted, so it gets a thread."""

    def __init__(self, host: str) -> None:
        self.done = threading.Event()
        self.hosts: list[str] = []
        self.trouble = f"the name {host} is still being looked up"  # why there are no hosts
        if _ip_version(host):
            self.hosts = [host]
            self.done.set()
        else:
            threading.Thread(target=self._query, args=(host,), daemon=True).start()

    def _query(self, host: str) -> None:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            self.hosts = sorted(dict.fromkeys(str(entry[4][0]) for entry in found), key=lambda h: ":" in h)
        except (OSError, UnicodeError):
            self.trouble = f"no host is known by the name {host}"
        self.done.set()


def resolve(host: str, wait_s: float) -> list[str]:
    """Raises OSError if the name is unknown, or not found within `wait_s`."""
    lookup = Lookup(host)
    if not (lookup.done.wait(wait_s) and lookup.hosts):
        raise OSError(lookup.trouble)
    return lookup.hosts


def is_scheduler_file(scheduler: str) -> bool:
    """Whether it names a file that holds a Dask scheduler's address, and is no address itself."""
    return "://" not in scheduler and ("/" in scheduler or ":" not in scheduler)
