"""The commands that a report offers. They are for the host, also where a container wrote the run."""

import os
import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from airbed.config.scenario_io import setting
from airbed.results.origin import origin_to_resume
from airbed.results.reading import read_upgraded
from airbed.results.result import Result, summary_of
from airbed.upgrade.folders import CONTAINERS
from airlink.errors import BadInput
from airlink.names import CONTAINER
from orchestrator.docker.topology import PROJECT, RUNS, WORK


@dataclass(frozen=True)
class Commands:
    repeat: str
    resume: str  # empty if the host cannot complete the run
    audit: str
    note: str = ""


def commands(result: Result) -> Commands:
    folder = result.folder
    project = _project_folder(folder)
    in_stack = folder.is_relative_to(RUNS) and CONTAINER in (summary_of(result).wall or ())
    backend = []
    channels = []
    note = ""
    if project or in_stack:
        backend = ["--backend", "processes"]
        note = "The nodes ran in containers. These commands are for the host, and make each node a process."
        note += "" if project else " Run them in the folder of the stack or the Compose file."
        if in_stack:
            folder = Path(project, folder.relative_to(WORK))
        channel = result.scenario.channel
        if (file := Path(channel.input_file or "")).is_relative_to(PROJECT):
            channels = [
                "--set",
                setting(f"channel.{channel.input_key}", str(Path(project, file.relative_to(PROJECT)))),
            ]
    resume = ""
    with suppress(BadInput):
        origin_to_resume(result.folder)
        resume = "" if channels else _line(["airbed", "run", "--resume", str(folder), *backend])
    return Commands(
        repeat=_line(["airbed", "run", str(folder / "scenario.toml"), *backend, *channels]),
        resume=resume,
        audit=_line(["airbed", "audit", str(folder)]),
        note=note,
    )


def _line(words: list[str]) -> str:
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    """A page cannot show every byte of a path, and a browser changes some. The shell's $'…' spells them."""
    if word.isprintable():
        return shlex.quote(word)
    spelt = (c if c.isprintable() and c not in "'\\" else _octal(c) for c in word)
    return f"$'{''.join(spelt)}'"


def _octal(character: str) -> str:
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(character))


def _project_folder(run_folder: Path) -> str:
    """Where the Compose file lies on the host. Empty for any other run, and where that is not known."""
    with suppress(BadInput):  # the audit tells of a damaged file
        return str(
            (read_upgraded(run_folder / "containers.json", CONTAINERS) or {}).get("project_folder", "")
        )
    return ""
