"""The commands. Each imports what it needs when it is called, so that the others start quickly."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from airbed.cli import channels, results, roles, running, studies
from airbed.cli.options import with_groups
from airbed.display import console
from airlink.errors import AirbedError, BadInput
from airlink.host.outputs import lost_output
from airlink.host.scratch import disk_errors_in_words
from airlink.version import VERSION

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def run_app(commands: typer.Typer, name: str) -> None:
    with as_a_command():
        commands(prog_name=name)


@contextmanager
def as_a_command() -> Iterator[None]:
    """An error ends the process with one message, and with status 2 if the input was at fault."""
    try:
        with disk_errors_in_words():
            yield
        sys.exit()
    except SystemExit as ending:
        if lost := lost_output():
            console.say(f"Error: {lost}")
            sys.exit(ending.code or 1)
        raise
    except AirbedError as error:
        console.say(f"Error: {error}")
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except UnicodeEncodeError as error:
        if error.encoding == "utf-8" or sys.getfilesystemencoding() == "utf-8":
            raise
        console.say(f"Error: this locale cannot name the file {error.object}. Set PYTHONUTF8=1.")
        sys.exit(2)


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
    *(running.run, results.audit, running.schemes, channels.channels),
    *(studies.sweep, studies.reproduce),
    *(results.report, results.plot, results.export),
    *(roles.compose, roles.deploy),
    *(roles.keys, roles.air, roles.node, roles.orchestrate),
    running.bench,
):
    app.command()(with_groups(command))
