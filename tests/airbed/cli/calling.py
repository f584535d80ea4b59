"""The command in this process, for tests that need no fresh interpreter."""

import io
from contextlib import chdir, redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest import mock

import pytest

from airbed.cli import app, run_app


def call(*arguments, cwd, status=0):
    """As `tests.support.airbed`."""
    words = ["airbed", *map(str, arguments)]
    with (
        chdir(cwd),
        mock.patch("sys.argv", words),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        pytest.raises(SystemExit) as ending,
    ):
        run_app(app, "airbed")
    assert ending.value.code == status, out.getvalue() + err.getvalue()
    return CompletedProcess(words, status, out.getvalue(), err.getvalue())
