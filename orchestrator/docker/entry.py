"""What the trusted containers of a run start with.

`keys SCHEME NODE...` puts fresh keys into a volume per role, with a user's scheme unless that is "-".
`as-owner FOLDER ARGUMENT...` runs `airbed` as the owner of a mounted folder, whom a Compose file cannot
know, so that the results belong to the user.
"""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

from airlink.keys import Credentials, make_keys
from airlink.names import AIR
from orchestrator.docker.topology import SCHEME, SEED_VARIABLE, SOCKET

VOLUMES = "/keys"
READABLE = 0o444  # by whichever user the one container that mounts the volume runs as


def share_of(credentials: Credentials, scheme: bytes | None) -> dict[str, bytes]:
    """The files of one role's volume."""
    files = {f"{credentials.name}.key": credentials.dumps()}
    return files if scheme is None or credentials.name == AIR else files | {SCHEME: scheme}


def deal_keys(nodes: Iterable[str], scheme: bytes | None, volumes: Path) -> None:
    for role, credentials in make_keys(nodes).items():
        for stale in (volumes / role).iterdir():
            stale.unlink()
        for name, data in share_of(credentials, scheme).items():
            (volumes / role / name).write_bytes(data)
            (volumes / role / name).chmod(READABLE)


def _as_owner(folder: Path, arguments: list[str]) -> NoReturn:
    owner, socket = folder.stat(), Path(SOCKET)
    os.setgroups([socket.stat().st_gid] if socket.exists() else [])
    os.setgid(owner.st_gid)
    os.setuid(owner.st_uid)
    os.environ["HOME"] = "/tmp"
    if seed := os.environ.pop(SEED_VARIABLE, ""):
        arguments = [*arguments, f"--seed={seed}"]
    os.execv(sys.executable, [sys.executable, "-P", "-m", "airbed", *arguments])


def main() -> None:
    task, path, *rest = sys.argv[1:]
    if task == "as-owner":
        _as_owner(Path(path), rest)
    deal_keys(rest, None if path == "-" else Path(path).read_bytes(), Path(VOLUMES))
    print(f"Made fresh keys for {len(rest)} nodes, the air and the orchestrator.")


if __name__ == "__main__":
    main()
