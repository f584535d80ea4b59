"""What each role finds in its one volume: its key and, where it needs them, a user's scheme and its files."""

import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.keys import Credentials, make_keys
from nodes.loading import data_files
from nodes.loading.catalogue import Source
from nodes.loading.inspection import declare
from nodes.wall.settings import WallSettings
from orchestrator.docker.topology import AUDIT, DECLARATION, SCHEME, TOKEN

READABLE = 0o444  # by whichever user the one container that mounts the volume runs as
DATA = data_files.folder_of_copy(Path(SCHEME))


def scheme_files(source: Source) -> dict[str, bytes]:
    """A copy of the scheme that loads as the original does, by file name."""
    return {SCHEME: source.text.encode()} | {str(DATA / name): data for name, data in source.files}


def declaration_of(source: Source, wait_s: float, wall: WallSettings | None = None) -> bytes:
    """The file from which `declare` learns of a scheme without running it."""
    return declare(source, wait_s, wall).dumps(source).encode()


def new_token() -> bytes:
    return secrets.token_hex(8).encode()


def files_of(credentials: Credentials, scheme: Mapping[str, bytes]) -> dict[str, bytes]:
    """The files of one role's volume."""
    files = {f"{credentials.name}.key": credentials.dumps()}
    return files if credentials.name == AIR else files | dict(scheme)


def fill(nodes: Iterable[str], scheme: Mapping[str, bytes], declaration: bytes | None, volumes: Path) -> None:
    """Fill a folder per role in `volumes`, and leave nothing of an earlier run there."""
    files = {role: files_of(credentials, scheme) for role, credentials in make_keys(nodes).items()}
    files[AUDIT] = {TOKEN: new_token()}
    files[ORCHESTRATOR] |= files[AUDIT]
    if declaration:
        files[ORCHESTRATOR][DECLARATION] = declaration
    for role, own in files.items():
        for stale in (volumes / role).iterdir():
            shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
        for name, data in own.items():
            path = volumes / role / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            path.chmod(READABLE)
