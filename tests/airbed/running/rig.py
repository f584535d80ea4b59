"""The command and the API in this process, for tests of something other than their fresh interpreter."""

import signal
from contextlib import chdir, contextmanager
from unittest import mock

from typer.testing import CliRunner

from airbed import api
from airbed.cli import app


def command(*arguments, cwd):
    """What it has printed. It raises the errors that the real one turns into a message."""
    with chdir(cwd):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@contextmanager
def api_without_a_child():
    with mock.patch.object(api, "_ask_child", api._run_in_child), mock.patch.object(signal, "signal"):
        yield
