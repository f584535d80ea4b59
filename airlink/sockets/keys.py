"""CURVE keys, and the file that holds one process's share of them."""

import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import zmq

from airlink.errors import BadInput, cannot_read
from airlink.names import AIR, ORCHESTRATOR

FORMAT = 1
_KEY_LENGTH = 40


@dataclass(frozen=True)
class Credentials:
    """One secret key, the air's public key and, for the air, everybody else's public key."""

    name: str
    public: str
    secret: str = field(repr=False)
    air: str
    peers: dict[str, str] = field(default_factory=dict)

    def dumps(self) -> bytes:
        return json.dumps({"format": FORMAT, **asdict(self)}, indent=1).encode()

    def save(self, folder: Path, mode: int = 0o600) -> Path:
        path = folder / f"{self.name}.key"
        path.unlink(missing_ok=True)
        made = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with os.fdopen(made, "wb") as file:
                file.write(self.dumps())
        except OSError:
            path.unlink()
            raise
        return path

    @staticmethod
    def loads(data: bytes, source: str = "the key") -> "Credentials":
        try:
            body = json.loads(data)
            if body.pop("format") != FORMAT:
                raise BadInput(f"{source} was made by a later release of Airbed. Upgrade this one.")
            found = Credentials(**body)
            keys = [found.public, found.secret, found.air, *found.peers.values()]
            if all(len(key.encode()) == _KEY_LENGTH for key in keys):
                return found
        except BadInput:
            raise
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise BadInput(f"{source} is no Airbed key file. Make keys with `airbed keys`.")

    @staticmethod
    def load(folder: Path, name: str) -> "Credentials":
        path = key_file(folder, name)
        try:
            return Credentials.loads(path.read_bytes(), str(path))
        except OSError as error:
            raise cannot_read(path, error) from None


def key_file(folder: Path, name: str) -> Path:
    path = folder / f"{name}.key"
    if not path.is_file():
        raise BadInput(f"There is no key for {name}: {path} is missing. Make keys with `airbed keys`.")
    return path


def make_keys(nodes: Iterable[str]) -> dict[str, Credentials]:
    """Fresh credentials for the air, the orchestrator and each node."""
    pairs = {name: [key.decode() for key in zmq.curve_keypair()] for name in (AIR, ORCHESTRATOR, *nodes)}
    peers = {name: public for name, (public, _) in pairs.items() if name != AIR}
    return {
        name: Credentials(name, public, secret, pairs[AIR][0], peers if name == AIR else {})
        for name, (public, secret) in pairs.items()
    }
