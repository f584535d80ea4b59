"""Today's image accepts each command line of a Compose file that a release wrote."""

import re
import shutil
import subprocess
import sys
from unittest import mock

import pytest
import yaml

from tests.stored.releases import RELEASES
from tests.stored.surface import call_module

SERVICES = {
    release: yaml.safe_load((folder / "compose.yaml").read_text())["services"]
    for release, folder in RELEASES.items()
}
ROLES = ("orchestrator", "air", "bs-0", "ue-1")
pytestmark = pytest.mark.filterwarnings("ignore:.*found in sys.modules")  # another test has imported it


def having(*names):
    return [(release, name) for release, services in SERVICES.items() for name in names if name in services]


def command_of(release, service, folder):
    """A service's module and arguments, with its paths in `folder` and its addresses on loopback."""
    python, safe_path, run_module, *words = SERVICES[release][service]["command"]
    assert (python, safe_path, run_module) == ("python", "-P", "-m")
    words = [re.sub(r".*:5750$", "127.0.0.1:5750", word) for word in words]
    return [f"{folder}{word}" if word.startswith("/") else word for word in words]


@pytest.mark.parametrize(("release", "service"), having("keys", "declare"))
def test_a_service_that_reads_the_scheme_starts(release, service, tmp_path, capsys):
    """It stops at the missing scheme, before it writes to the container's volumes."""
    (tmp_path / "declared").mkdir()
    with pytest.raises(AssertionError, match="ended with 2"):
        call_module(*command_of(release, service, tmp_path))
    assert f"Cannot read the scheme {tmp_path}/" in capsys.readouterr().err


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_the_audit_service_takes_its_arguments(release, tmp_path):
    assert "--wait" in call_module(*command_of(release, "audit", tmp_path), "--help")


@pytest.mark.parametrize("service", ROLES)
@pytest.mark.parametrize("release", RELEASES)
def test_a_role_starts(release, service, tmp_path):
    """With no key to be found, a role that accepts its command line stops just before it connects."""
    (tmp_path / "airbed/runs").mkdir(parents=True)
    (tmp_path / "run/secrets").mkdir(parents=True)
    shutil.copy(RELEASES["0.1.0"] / "own-scheme/scheme.py", tmp_path / "run/secrets")
    words = command_of(release, service, tmp_path)
    command = [sys.executable, "-P", "-m", *words]
    if "as-owner" in words:  # only root may change user, so take the command that it would become
        as_root = dict.fromkeys(("setgroups", "setgid", "setuid"), mock.DEFAULT)
        with mock.patch.multiple("os", **as_root), mock.patch("os.execv", side_effect=SystemExit) as become:
            call_module(*words)
        command = become.call_args.args[1]
        assert set(words[3:]) <= set(command)
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and f"{service}.key" in done.stderr, done.stderr
