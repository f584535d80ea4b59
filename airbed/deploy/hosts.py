"""A run across hosts: the keys for each host, and a host's nodes."""

import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from airlink.errors import BadInput, RunFailed
from airlink.host.files import cannot_write
from airlink.host.locks import CLAIM, LockedFolder
from airlink.host.scratch import check_scratch
from airlink.names import AIR, ORCHESTRATOR, index_of, is_node, role_of
from airlink.sockets.addresses import endpoint, host_and_port, resolve
from airlink.sockets.keys import Credentials, key_file, make_keys
from nodes.loading import catalogue
from nodes.wall.settings import WallSettings
from orchestrator.faults.specs import select
from orchestrator.launchers.processes import Forks

_POLL_S = 0.2


def write_keys(nodes: list[str], hosts: list[str], out: Path, force: bool = False) -> dict[str, list[str]]:
    """Write out/<host>/<role>.key, for hosts given as NAME=ROLES. Returns each folder's roles."""
    roles = [AIR, ORCHESTRATOR, *nodes]
    folders = {}
    for host in hosts:
        name, _, wanted = host.partition("=")
        if not wanted or not re.fullmatch(r"\w[\w.-]*", name) or name in folders:
            raise BadInput(
                f"--host {host} needs a plain name of its own, and roles, such as left=bs-0..12,air"
            )
        try:
            folders[name] = list(select(wanted, roles))
        except BadInput as error:
            raise BadInput(f"--host {host}: {error}, and air and orchestrator.") from None
    placed = [role for some in folders.values() for role in some]
    if twice := [role for role in roles if placed.count(role) > 1]:
        raise BadInput(f"{twice[0]} is on two hosts. Name each role once.")
    for role in roles:
        if role not in placed:
            folders.setdefault(role, []).append(role)
    keys = make_keys(nodes)
    try:
        refuse_unless_empty(out, force)
        out.mkdir(parents=True, exist_ok=True)
        with LockedFolder(out, "command"):
            refuse_unless_empty(out, force)  # another may have come first
            _remove_keys(out)
            _save_keys(keys, folders, out)
    except OSError as error:
        raise cannot_write(out, error) from None
    return folders


def refuse_unless_empty(out: Path, force: bool) -> None:
    """Even Airbed's own keys count, since they cannot be made again and other hosts hold their partners."""
    if out.exists() and not out.is_dir():
        raise BadInput(f"{out} is no folder. Move it, or choose another --out.")
    if not force and out.exists() and any(map(_counts, out.rglob("*"))):
        raise BadInput(
            f"{out} is not empty, and keys are never overwritten unasked. "
            "Choose another --out, or add --force."
        )


def _counts(path: Path) -> bool:
    """A command that has failed at its start leaves empty folders, and one that was killed its claim."""
    return path.is_symlink() or not (
        (path.is_dir() and os.access(path, os.R_OK)) or CLAIM.fullmatch(path.name)
    )


def _save_keys(keys: dict[str, Credentials], folders: dict[str, list[str]], out: Path) -> None:
    """All or none, as part of a set is of no use, and would be in the way of the next try."""
    try:
        for name, some in folders.items():
            (out / name).mkdir(mode=0o700, exist_ok=True)
            for role in some:
                keys[role].save(out / name)
    except OSError as error:
        failure = cannot_write(out, error)
        with suppress(OSError):
            _remove_keys(out)
            for folder in filter(Path.exists, map(out.joinpath, folders)):
                folder.rmdir()
        raise failure from None


def _remove_keys(out: Path) -> None:
    """Those of an earlier set would fit no air, and `airbed node` serves every key in its folder."""
    for path in list(out.glob("*/*.key")):
        with suppress(BadInput):
            if not _is_cut_short(path):
                Credentials.load(path.parent, path.stem)
            path.unlink()
            if not any(path.parent.iterdir()):
                path.parent.rmdir()


def _is_cut_short(key: Path) -> bool:
    """A kill may leave a key's file empty."""
    ours = is_node(key.stem) or key.stem in (AIR, ORCHESTRATOR)
    return ours and key.is_file() and not key.stat().st_size


def serve_nodes(
    names: list[str], keys: Path, air: str, scheme: str | None, wait_s: float, walled: bool
) -> int:
    """Run nodes until all have ended. The status is 0 if each saw the run end well."""
    held = sorted(
        (p.stem for p in keys.glob("*.key") if is_node(p.stem)), key=lambda n: (role_of(n), index_of(n))
    )
    if not held:
        raise BadInput(f"{keys} holds no node's key. Give one of the folders that `airbed keys` made.")
    try:
        nodes = select(",".join(names), held)
    except BadInput as error:
        raise BadInput(f"Among the keys in {keys}, {error}.") from None
    address = endpoint(air)
    source = catalogue.find(scheme) if scheme else None
    if walled:
        check_scratch(len(nodes))
    hosts = _look_up(address, wait_s) if walled else []
    with Forks(source, WallSettings(False, (str(keys.resolve()),)) if walled else None) as forks:
        for node in nodes:
            key = os.open(key_file(keys, node), os.O_RDONLY)  # only the node reads it
            forks.serve(node, key, sys.stderr.fileno(), address, wait_s, hosts)
            os.close(key)
        while len(ended := forks.ended()) < len(nodes):  # each node's own waits are bounded
            time.sleep(_POLL_S)
    return 2 if 2 in ended.values() else int(any(ended.values()))


def _look_up(address: str, wait_s: float) -> list[str]:
    """The air's numeric addresses, which no node can ask for from behind the wall. Its name may come late."""
    deadline = time.monotonic() + wait_s
    while True:
        try:
            return resolve(host_and_port(address)[0], max(deadline - time.monotonic(), _POLL_S))
        except OSError as error:
            if time.monotonic() > deadline:
                raise RunFailed(f"Gave up on the air at {address} after {wait_s:g} s: {error}.") from None
        time.sleep(_POLL_S)
