"""The options that several commands share.

Options that go together are the fields of a dataclass. A command takes such a group as one parameter, and
`with_groups` shows Typer its fields. A field that has the name of a scenario key sets that key, so a new
flag for a key is one new field.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Sets = Annotated[
    list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Any scenario key. Repeatable.")
]
Batch = Annotated[int | None, Option(metavar="N", help="Drops per message. It changes no result.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="For memory, dask and cluster. Default: all cores, or a scheduler's workers."),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Of a Dask cluster, or its scheduler file.")]
Hosts = Annotated[
    list[str] | None,
    Option("--host", metavar="WORKER=NODES", help="On cluster, such as worker-0=bs-0..12. Repeatable."),
]
SchemeName = Annotated[str | None, Option(metavar="NAME", help="One of `airbed schemes`, or a .py file.")]
Faults = Annotated[list[str] | None, Option(metavar="SPEC", help="Such as kill:bs-7@20. Repeatable.")]
Fair = Annotated[bool, Option("--fair", help="Draw the seed, enforce the limits, round β, and audit.")]
Force = Annotated[bool, Option("--force", help="Overwrite a file that this command did not write.")]


@dataclass(frozen=True)
class NetworkOptions:
    """Which nodes there are."""

    scenario: Annotated[
        Path | None, Argument(metavar="[SCENARIO.toml]", help="Default: the paper's set-up.")
    ] = None
    scheme: SchemeName = None
    bs: Annotated[int | None, Option(metavar="B", help="Number of BSs.")] = None
    ues: Annotated[int | None, Option(metavar="K", help="Number of UEs.")] = None


@dataclass(frozen=True)
class JobOptions(NetworkOptions):
    """What to run, for every command that runs a scenario or writes it for containers."""

    drops: Annotated[int | None, Option(metavar="D", help="Number of independent drops.")] = None
    iterations: Annotated[int | None, Option(metavar="I", help="Training iterations.")] = None
    seed: Annotated[
        str | None, Option(metavar="S", help="Fixes every channel and all noise. `random` draws one.")
    ] = None
    sets: Sets = None
    fault: Faults = None
    uplink: Annotated[bool, Option("--uplink", help="Score the uplink too.")] = False
    score: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add a score: estimated, nr or a .py file. Repeatable.")
    ] = None
    fair: Fair = False

    def settings(self, **flags: Any) -> dict[str, Any]:
        """The scenario keys that these options set, with those of a command's own `flags`."""
        from airbed.config.scenario_io import MORE_SCORES

        of_keys = {name: value for name, value in vars(self).items() if name in _keys_by_name()}
        return settings(self.sets, **of_keys | flags) | ({MORE_SCORES: self.score} if self.score else {})


@dataclass(frozen=True)
class ScenarioOptions(JobOptions):
    """For a sweep, whose points Airbed may place on a cluster's workers."""

    hosts: Hosts = None


@dataclass(frozen=True)
class RunOptions(JobOptions):
    """For the commands that write a run folder themselves."""

    batch: Batch = None
    record: Annotated[bool, Option("--record", help="Keep every message, for `airbed audit`.")] = False
    audit: Annotated[bool, Option("--audit", help="Record, and audit the run when it ends.")] = False
    save_state: Annotated[
        bool, Option("--save-state", help="Write the channels and the design to state.npz.")
    ] = False
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: runs/<time>.")] = None
    force: Force = False
    resume: Annotated[Path | None, Option(metavar="RUN", help="Complete an interrupted run.")] = None
    redo_lost: Annotated[
        bool, Option("--redo-lost", help="Run again the drops that lost nodes, as --resume always does.")
    ] = False


@dataclass(frozen=True)
class LiveOptions:
    live: Annotated[
        bool, Option("--live", help="Serve a page that shows the run, and takes faults by hand.")
    ] = False
    port: Annotated[int | None, Option(metavar="N", help="Of the live view. 0 is any free one.")] = None
    pace: Annotated[
        float | None,
        Option(metavar="ITERATIONS_PER_SECOND", help="Of the live view. Default: 10. 0 is no limit."),
    ] = None
    public_url: Annotated[
        str | None, Option(metavar="URL", help="Of the live view behind a proxy, as your browser shows it.")
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with the fields of each group as parameters in place of that group.

    A parameter of the command's own replaces a field of the same name, which then keeps its default.
    """
    own = inspect.signature(command).parameters
    groups: dict[str, list[str]] = {}
    parameters = []
    for name, parameter in own.items():
        if isinstance(group := parameter.annotation, type) and is_dataclass(group):
            fields = inspect.signature(group).parameters
            groups[name] = [field for field in fields if field not in own]
            parameters += [fields[field] for field in groups[name]]
        else:
            parameters.append(parameter)

    @wraps(command)
    def call(**given: Any) -> None:
        for name, fields in groups.items():
            given[name] = own[name].annotation(**{field: given.pop(field) for field in fields})
        command(**given)

    signature = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in parameters])
    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__annotations__ = {one.name: one.annotation for one in parameters}
    return call


def settings(sets: list[str] | None, **flags: Any) -> dict[str, Any]:
    """`--set` pairs and named flags as scenario keys. A flag that was not given is left out."""
    from airbed.config.scenario_io import parse_settings

    given = {name: value for name, value in flags.items() if value is not None and value is not False}
    if isinstance(seed := given.get("seed"), str):
        with suppress(ValueError):
            given["seed"] = int(seed)
    return parse_settings(sets or ()) | {_keys_by_name()[name]: value for name, value in given.items()}


def _keys_by_name() -> dict[str, str]:
    """Each scenario key, such as "network.bs", under its last word."""
    from airbed.config.scenario import KEYS

    return {key.partition(".")[2]: key for key in KEYS}
