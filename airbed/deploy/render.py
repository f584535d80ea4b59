"""What Compose files and Swarm stacks share: services as YAML, and writing without overwriting."""

import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from airlink.host.files import atomic, cannot_write, in_the_way
from orchestrator.docker import image
from orchestrator.docker.topology import NO_DNS, WORK, Bind, Service

Table = dict[str, Any]
MERGE = "<<"
SCRATCH = {"type": "tmpfs", "target": "/tmp"}
_MARK = ".written-by-airbed"


class Verbatim(str):
    """Text whose variables Docker is to fill in. Any other text has its dollar signs escaped."""


class Replacing(Table):
    """A table that takes the place of the one in an earlier Compose file, and is not merged with it."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return not (isinstance(data, dict) and "cap_drop" in data)

    def generate_anchor(self, node: yaml.Node) -> str:
        return "hardened"

    def text(self, text: str) -> yaml.Node:
        if text == MERGE:
            return self.represent_scalar("tag:yaml.org,2002:merge", text)
        return self.represent_str(str(text) if isinstance(text, Verbatim) else text.replace("$", "$$"))


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(Verbatim, _Dumper.text)
_Dumper.add_representer(Replacing, lambda dumper, table: dumper.represent_mapping("!override", table))


def dump(header: str, document: Table) -> str:
    comment = "".join(f"# {line}".rstrip() + "\n" for line in header.splitlines())
    return comment + yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=1000)


def hardened(image_name: str) -> Table:
    return {"image": image_name, "read_only": True, "cap_drop": ["ALL"], "dns": [NO_DNS]}


def bind(mount: Bind) -> Table:
    table: Table = {"type": "bind", "source": mount.source, "target": mount.target}
    return table | ({"read_only": True} if mount.read_only else {})


def service(one: Service, shared: Table, mount: Callable[[Bind], Table] = bind) -> Table:
    """The keys that mean the same to Compose and Swarm. `shared` is merged in by reference."""
    table = {
        MERGE: shared,
        "command": list(one.command),
        "user": one.user,
        "cap_add": list(one.capabilities),
        "sysctls": one.sysctls,
        "working_dir": WORK if one.binds else None,
        "volumes": [*map(mount, one.binds), *([SCRATCH] if one.scratch else [])],
        "environment": one.environment,
    }
    return {key: value for key, value in table.items() if value}


def megabytes(size: int) -> str:
    return f"{size >> 20}M"


def check_context(folder: Path) -> None:
    if os.path.lexists(folder) and not (folder / _MARK).is_file():
        raise in_the_way(folder)


def write_context(folder: Path, more: Mapping[str, bytes] | None = None) -> None:
    """All that `docker build` needs, for a machine with no checkout. `more` files go into the image too.

    An earlier one's packages and scheme are removed. What a user has put beside them stays.
    """
    check_context(folder)
    files = {_MARK: b"", **image.context(), **(more or {})}
    try:
        for old in (*(folder / name for name in image.PACKAGES), *folder.glob("scheme-" + "[0-9a-f]" * 16)):
            if old.exists():
                shutil.rmtree(old)
    except OSError as error:
        raise cannot_write(folder, error) from None
    for name, data in files.items():
        with atomic(folder / name) as file:
            file.write(data)
