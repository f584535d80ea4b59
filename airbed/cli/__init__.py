"""The commands. Each imports what it needs when it is called, so that the others start quickly."""

from typing import Annotated

import typer

from airbed.cli import audit, bench, channels, containers, results, roles, running, studies
from airlink.version import VERSION

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _version(asked: bool) -> None:
    if asked:
        print(f"airbed {VERSION}")
        raise typer.Exit


@app.callback()
def _airbed(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """A testbed for distributed precoding in cell-free massive MIMO, with one process per node."""


for command in (
    *(running.run, audit.audit, running.schemes, channels.channels),
    *(studies.sweep, studies.reproduce),
    *(results.report, results.export),
    *(containers.compose, containers.deploy),
    *(roles.keys, roles.air, roles.node, roles.orchestrate),
    bench.bench,
):
    app.command()(command)
