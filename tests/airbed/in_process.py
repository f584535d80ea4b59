"""The `airbed` command in this process, for tests that are not about its start."""

import io
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest import mock

import pytest

from airbed.cli import app, run_app


def command(*arguments, cwd, status=0):
    """As `tests.support.airbed`, without the fresh interpreter."""
    with (
        chdir(cwd),
        mock.patch.object(sys, "argv", ["airbed", *map(str, arguments)]),
        redirect_stdout(io.StringIO()) as stdout,
        redirect_stderr(io.StringIO()) as stderr,
        pytest.raises(SystemExit) as ending,
    ):
        run_app(app, "airbed")
    assert (ending.value.code or 0) == status, stdout.getvalue() + stderr.getvalue()
    return SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())
