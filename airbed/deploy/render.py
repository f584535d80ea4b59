"""What Compose files and Swarm stacks share: the orchestrator's scenario, services as YAML, and the image."""

import json
import os
import re
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from airbed.config.job import Job
from airbed.config.scenario import SECTIONS, Scenario
from airbed.config.scenario_io import toml_value
from airbed.config.scores import with_copies_in
from airlink.errors import BadInput
from airlink.host.files import atomic, cannot_write, in_the_way
from orchestrator.docker import image
from orchestrator.docker.topology import (
    KEYS,
    NO_DNS,
    SCENARIO_VARIABLE,
    SCORES,
    WORK,
    Bind,
    Service,
    Topology,
)

Table = dict[str, Any]
MERGE = "<<"
SCRATCH = {"type": "tmpfs", "target": "/tmp"}
_MARK = ".written-by-airbed"
_SCENARIO_BYTES = 130_000  # Linux takes less than 128 KiB in one environment variable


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
        escaped = str(text) if isinstance(text, Verbatim) else text.replace("$", "$$")
        return self.represent_scalar("tag:yaml.org,2002:str", escaped, "|" if "\n" in text else None)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(Verbatim, _Dumper.text)
_Dumper.add_representer(Replacing, lambda dumper, table: dumper.represent_mapping("!override", table))


def dump(header: str, document: Table) -> str:
    comment = "".join(f"# {line}".rstrip() + "\n" for line in header.splitlines())
    return comment + yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=1000)


def roles(job: Job, design: Topology, binds: tuple[Bind, ...], air_on: Callable[[str], str]) -> list[Service]:
    """The orchestrator gets the job as a scenario file, and as flags only what no scenario file can say."""
    flags = ["--fair"] if job.request.fair else ["--audit"] if job.scenario.run.record else []
    if live := job.request.live:
        flags += ["--live", f"--pace={live.pace!r}"]
        if live.public_url:
            flags.append(f"--public-url={live.public_url}")
    # Each run of the file may have another seed. A user's scheme is named by a flag, where its copy lies.
    left_out = {"run.seed", "training.scheme"} if design.scheme else {"run.seed"}
    return design.with_orchestrator(binds, air_on, {SCENARIO_VARIABLE: _scenario_file(job, left_out)}, flags)


def score_paths(scenario: Scenario) -> dict[str, Path]:
    """The files of users' scores, by their names."""
    return {Path(one).name: Path(one) for one in scenario.score.extra or () if one.endswith(".py")}


def _scenario_file(job: Job, left_out: set[str]) -> str:
    """It has the keys that were set or filled in, so a key that Airbed gains changes no Compose file."""
    values: Table = {"format": job.scenario.format, "fault": job.scenario.fault}
    for name in SECTIONS:
        section = getattr(job.scenario, name)
        given = section.model_dump(exclude_unset=True) | section.model_dump(exclude_defaults=True)
        values |= {f"{name}.{key}": value for key, value in given.items() if value is not None}
    if extra := with_copies_in(f"{KEYS}/{SCORES}", job.scenario.score):
        values["score.extra"] = extra
    text = "".join(f"{key} = {toml_value(value)}\n" for key, value in values.items() if key not in left_out)
    # The reader of scenario files takes \n for a slip in a Windows path, but reads \U0000000a as it is.
    text = re.sub(r"\\[\\btnfr]|[^\x00-\x7f]", _by_number, text)
    if len(text) > _SCENARIO_BYTES:
        raise BadInput(
            f"This scenario takes {len(text)} bytes, and a Compose file or a stack has room for "
            f"{_SCENARIO_BYTES}. Round its positions, move data to a scheme's files, or use --backend docker."
        )
    return text


def _by_number(found: re.Match[str]) -> str:
    character = json.loads(f'"{found[0]}"')
    return f"\\U{ord(character):08x}"


def chosen_seed(job: Job) -> str:
    """Empty unless the user gave one. Without one, each run of a file draws its own."""
    return "" if job.plan.air_settings.seed_drawn else str(job.scenario.run.seed)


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
