"""`airbed sweep` and `airbed reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from airbed.cli import options as o

Backend = Annotated[
    str | None,
    Option("--backend", metavar="NAME", help="memory (the default), dask, processes, docker or cluster."),
]


def sweep(
    options: o.ScenarioOptions,
    vary: Annotated[
        list[str] | None,
        Option("--vary", metavar="KEY=V1,V2,...", help="Any scenario key, or fault. Repeat it for a grid."),
    ] = None,
    scheme: Annotated[
        list[str] | None,
        Option("--scheme", metavar="A,B,...", help="Names from `airbed schemes`, or .py files. Repeatable."),
    ] = None,
    drops: Annotated[
        int | None,
        Option("--drops", metavar="D", help="Per point. Default: 20 set-ups, or all that a file has."),
    ] = None,
    fair: Annotated[
        bool, Option("--fair", help="Enforce the power limits and round β. Nothing is audited.")
    ] = False,
    repeats: Annotated[
        int | None,
        Option("--repeats", metavar="R", help="Timed runs per point. Default: 1, or 3 in a scaling test."),
    ] = None,
    backend: Backend = None,
    batch: o.Batch = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: Annotated[Path | None, Option("--out", metavar="DIR", help="Default: a folder in sweeps/.")] = None,
    force: o.Force = False,
) -> None:
    """Compare schemes over a grid of settings. Run it again to resume."""
    from airbed.studies.sweeps.grid import build_grid, parse_axis, split_schemes
    from airbed.studies.sweeps.sweep import run_sweep

    settings = options.settings(
        drops=drops, backend=backend, batch=batch, workers=workers, scheduler=scheduler
    )
    axes = [parse_axis(text) for text in vary or ()]
    grid = build_grid(
        options.scenario, settings, options.fault or (), split_schemes(scheme or ()), axes, fair
    )
    run_sweep(grid, out, force, repeats)


def reproduce(
    figures: Annotated[
        list[str] | None, Argument(metavar="[FIGURE]...", help="2 to 8, or fig2 to fig8. Default: all.")
    ] = None,
    drops: Annotated[
        int | None, Option("--drops", metavar="D", help="Default: 20, a quick pass. The paper has 1000.")
    ] = None,
    seed: Annotated[int | None, Option("--seed", metavar="S", help="Default: 2020.")] = None,
    backend: Backend = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: Annotated[Path, Option("--out", metavar="DIR", help="The folder to write to.")] = Path("figures"),
    force: o.Force = False,
) -> None:
    """Make the paper's figures, and check its claims. Run it again to resume."""
    from airbed.studies.paper.reproduce import choose_figures, run_reproduce

    settings = o.settings(None, drops=drops, seed=seed, backend=backend, workers=workers, scheduler=scheduler)
    run_reproduce(choose_figures(figures or ()), settings, out, force)
