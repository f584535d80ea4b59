"""The options that several commands share."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ScenarioFile = Annotated[
    Path | None, Argument(metavar="[SCENARIO.toml]", help="Default: the paper's set-up.")
]
SchemeName = Annotated[
    str | None, Option("--scheme", metavar="NAME", help="One of `airbed schemes`, or a .py file.")
]
Bs = Annotated[int | None, Option("--bs", metavar="B", help="Number of BSs.")]
Ues = Annotated[int | None, Option("--ues", metavar="K", help="Number of UEs.")]
Drops = Annotated[int | None, Option("--drops", metavar="D", help="Number of independent drops.")]
Iterations = Annotated[int | None, Option("--iterations", metavar="I", help="Training iterations.")]
Seed = Annotated[
    str | None, Option("--seed", metavar="S", help="Fixes every channel and all noise. `random` draws one.")
]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Any scenario key. Repeatable.")
]
BackendName = Annotated[
    str | None, Option("--backend", metavar="NAME", help="processes, memory, docker, dask or cluster.")
]
Batch = Annotated[int | None, Option("--batch", metavar="N", help="Drops per message. It changes no result.")]
Workers = Annotated[
    int | None, Option("--workers", metavar="N", help="For memory, dask and cluster. Default: all cores.")
]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster, or its scheduler file.")
]
Faults = Annotated[
    list[str] | None, Option("--fault", metavar="SPEC", help="Such as kill:bs-7@20. Repeatable.")
]
Uplink = Annotated[bool, Option("--uplink", help="Score the uplink too.")]
Record = Annotated[bool, Option("--record", help="Keep every message, for `airbed audit`.")]
Audit = Annotated[bool, Option("--audit", help="Record, and audit the run when it ends.")]
Fair = Annotated[bool, Option("--fair", help="Draw the seed, enforce the limits, round β, and audit.")]
SaveState = Annotated[bool, Option("--save-state", help="Write the channels and the design to state.npz.")]
Out = Annotated[Path | None, Option("--out", metavar="DIR", help="Default: runs/<time>.")]
Force = Annotated[bool, Option("--force", help="Overwrite a file that this command did not write.")]
Resume = Annotated[Path | None, Option("--resume", metavar="RUN", help="Complete an interrupted run.")]
RedoLost = Annotated[
    bool, Option("--redo-lost", help="With --resume, run again the drops that lost nodes unplanned.")
]
Live = Annotated[bool, Option("--live", help="Serve a page that shows the run, and takes faults by hand.")]
Port = Annotated[int | None, Option("--port", metavar="N", help="Of the live view. 0 is any free one.")]
Pace = Annotated[
    float | None,
    Option("--pace", metavar="ITERATIONS_PER_SECOND", help="Of the live view. Default: 10. 0 is no limit."),
]

_KEYS = {"scheme": "training", "iterations": "training", "bs": "network", "ues": "network", "uplink": "score"}


def settings(sets: list[str] | None, **flags: Any) -> dict[str, Any]:
    """`--set` pairs and named flags as scenario keys. A flag that was not given is left out."""
    from airbed.config.scenario_io import parse_settings

    given = {name: value for name, value in flags.items() if value is not None and value is not False}
    if isinstance(seed := given.get("seed"), str):
        with suppress(ValueError):
            given["seed"] = int(seed)
    return parse_settings(sets or ()) | {
        f"{_KEYS.get(name, 'run')}.{name}": value for name, value in given.items()
    }
