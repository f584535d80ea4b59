"""A built-in scheme is a scheme like any other."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from airbed.running.batches import Task, run_task
from nodes import maths, scheme
from nodes.loading import catalogue
from tests.support import ROOT, job, rates_of

pytestmark = pytest.mark.usefixtures("honest_schemes")

FOLDER = ROOT / "nodes/schemes"
PUBLIC = {"nodes.scheme": scheme.__all__, "nodes.maths": maths.__all__}
LOSSY = ["drop:*@*,p=0.2,independent=true"]


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    """Every module is edited, so that none can pass for the built-in one."""
    folder = Path(shutil.copytree(FOLDER, tmp_path_factory.mktemp("copies") / "mine"))
    for file in folder.rglob("*.py"):
        file.write_text(file.read_text() + "# Mine now.\n")
    return folder


@pytest.mark.parametrize("file", sorted(FOLDER.rglob("*.py")), ids=lambda file: file.stem)
def test_it_uses_only_public_names(file):
    tree = ast.parse(file.read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in PUBLIC:
            assert {alias.name for alias in node.names} <= {*PUBLIC[node.module]}
        elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            module = node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
            assert module.partition(".")[0] in {"numpy", *sys.stdlib_module_names}
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    inherited = {*dir(scheme.BaseStation), *dir(scheme.UserEquipment), "_batch_context", "_drops"}
    assert not {name for name in used & inherited if name.startswith("_")}


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_a_copy_runs_as_a_users_scheme_with_the_same_batches_and_rates(name, copies):
    copy = str(copies / catalogue.BUILT_IN[name].name)
    sets = {"channel.realisations": 2, "score.uplink": True}
    ours, theirs = (job(sets, LOSSY, scheme=one, iterations=3) for one in (name, copy))
    assert ours.plan.source.trusted
    assert not theirs.plan.source.trusted
    assert theirs.batch == ours.batch
    assert dict(theirs.plan.source.files).keys() == dict(ours.plan.source.files).keys()
    due, got = (run_task(Task(one.plan, (range(one.batch),))).parts[0].arrays for one in (ours, theirs))
    np.testing.assert_array_equal(got["rates"], due["rates"])
    np.testing.assert_array_equal(got["uplink_rates"], due["uplink_rates"])


def test_importing_airbed_adds_no_import_hook():
    code = (
        "import sys; before = list(sys.meta_path); "
        "import airbed.cli, airlink, channel_server, nodes.runtime.runner, orchestrator.conductor; "
        "print([hook for hook in sys.meta_path if hook not in before])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_a_subclass_may_have_a_prepare_of_its_own(name, tmp_path):
    (tmp_path / "mine.py").write_text(
        f"from dataclasses import replace\nfrom nodes.schemes.{catalogue.BUILT_IN[name].stem} import SCHEME\n"
        "class BS(SCHEME.bs):\n    def prepare(self): ...\n"
        "class UE(SCHEME.ue):\n    def prepare(self): ...\n"
        "SCHEME = replace(SCHEME, bs=BS, ue=UE)\n"
    )
    mine, built_in = (rates_of(scheme=one, iterations=2) for one in (str(tmp_path / "mine.py"), name))
    np.testing.assert_array_equal(mine, built_in)
