"""What the containers of a Compose file or a stack start with, but for the nodes.

`declare SCHEME OUT SECONDS` runs a user's scheme as nobody, and writes its declaration.
`keys SCHEME NODE...` puts fresh keys into a volume per role, with a user's scheme unless that is "-".
`as-owner FOLDER ARGUMENT...` runs `airbed` as the owner of a mounted folder, whom a Compose file cannot
know, so that the results belong to the user.
"""

import os
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from airlink.errors import AirbedError, BadInput
from airlink.host.startup import start_command
from airlink.names import ORCHESTRATOR
from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import Credentials
from airlink.version import VERSION
from airlink.wire.control import Finish
from airlink.wire.messages import Hello
from nodes.loading import catalogue, declaration
from nodes.loading.inspection import declare
from orchestrator.docker import handover, shares
from orchestrator.docker.topology import KEYS, NOBODY_ID, SEED_VARIABLE, SOCKET, TOKEN, VOLUMES

_BAD_INPUT = 2
_DISMISS_S = 15.0


def become(user: int, group: int, more_groups: Sequence[int] = ()) -> None:
    """For good, and without root's capabilities unless `user` is root."""
    os.setgroups(more_groups)
    os.setgid(group)
    os.setuid(user)
    os.environ["HOME"] = "/tmp"


def become_owner(folder: Path, more_groups: Sequence[int] = ()) -> None:
    owner = folder.stat()
    become(owner.st_uid, owner.st_gid, more_groups)


def group_of(socket: Path) -> list[int]:
    """The group that may use the engine's socket, if this container has that."""
    return [socket.stat().st_gid] if socket.exists() else []


def _declare(scheme: str, out: Path, wait_s: float) -> None:
    with out.open("wb") as file:
        source = catalogue.find(scheme)
        os.chdir("/")
        become(NOBODY_ID, NOBODY_ID)
        file.write(shares.declaration_of(source, wait_s))


def _keys(scheme: str, nodes: list[str]) -> None:
    files = {}
    declared = None
    if scheme != "-":
        source = catalogue.find(scheme)
        if written := os.environ.get(declaration.VARIABLE):
            names = declare(source).files
            declared = Path(written).read_bytes()
            try:
                source = source.with_files(names)
            except BadInput as error:
                raise BadInput(f"{error}\nIf the scheme names new files, write the network again.") from None
        files = shares.scheme_files(source)
    shares.deal(nodes, files, declared, Path(VOLUMES))
    print(f"Made fresh keys for {len(nodes)} nodes, the air and the orchestrator.")


def _as_owner(folder: Path, arguments: list[str]) -> int:
    token = Path(KEYS, TOKEN)
    handover.open_volume()
    become_owner(folder, group_of(Path(SOCKET)))
    if seed := os.environ.pop(SEED_VARIABLE, ""):
        arguments = [*arguments, f"--seed={seed}"]
    command = [sys.executable, "-P", "-m", "airbed", *arguments]
    if not token.exists():
        os.execv(sys.executable, command)
    status = handover.supervise(command, handover.ticket_in(folder, token))
    if status == _BAD_INPUT:
        _dismiss(arguments[arguments.index("--air") + 1])
    return status


def _dismiss(air: str) -> None:
    """An orchestrator that refuses its input may never have dialled, and the others would wait for it."""
    deadline = time.monotonic() + _DISMISS_S
    with (
        suppress(AirbedError),
        closing(AirConnection(air, Credentials.load(Path(KEYS), ORCHESTRATOR))) as line,
    ):
        while (left_s := deadline - time.monotonic()) > 0:
            if line.dial(left_s):
                line.send(Hello(ORCHESTRATOR, VERSION, os.urandom(16)))
                line.send(Finish("The run has stopped: the orchestrator has refused its input."))
                line.receive(left_s)
                return


def main() -> None:
    start_command()
    task, path, *rest = sys.argv[1:]
    try:
        if task == "as-owner":
            sys.exit(_as_owner(Path(path), rest))
        elif task == "declare":
            _declare(path, Path(rest[0]), float(rest[1]))
        else:
            _keys(path, rest)
    except BadInput as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT)


if __name__ == "__main__":
    main()
