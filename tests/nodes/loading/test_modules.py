"""A scheme of several files."""

import compileall
import os
import shutil
from pathlib import Path

import pytest

import airbed as api
from airbed.audit import audit_run
from airlink.errors import BadInput, RunFailed
from nodes.loading import catalogue
from tests.support import job, rates, rates_of, run_into, same, simulate

STEPS = """
class BS(BS):
    def update(self, heard):
        old = self.W
        super().update(heard)
        self.W = (1 - step()) * old + step() * self.W
"""
QUARTER = "def step():\n    return 0.25\n"
LAYOUTS = {
    "a module": ("from helper import step", {"helper.py": QUARTER}),
    "in a function": ("def step():\n    import helper\n    return helper.step()", {"helper.py": QUARTER}),
    "relative": ("from .helper import step", {"helper.py": QUARTER}),
    "by name": ("import importlib\nstep = importlib.import_module('helper').step", {"helper.py": QUARTER}),
    "by a star": (
        "from lib import *\nstep = one.step",
        {"lib/__init__.py": "__all__ = ['one']", "lib/one.py": QUARTER},
    ),
    "through another": ("from a import *", {"a.py": "from b import step", "b.py": QUARTER}),
    "a package": (
        "import lib.inner.first as first\nstep = first.step",
        {
            "lib/__init__.py": "",
            "lib/inner/first.py": "from .. import last\nstep = last.step",
            "lib/last.py": QUARTER,
        },
    ),
    "as an editor saved it": (
        "from helper import step",
        {"helper.py": "\ufeff# μ\n" + QUARTER.replace("\n", "\r\n")},
    ),
}
SMALL = {"bs": 2, "ues": 2, "iterations": 2}


def several(write, code="from helper import step", files=None):
    scheme = Path(write(code + STEPS))
    for name, text in ({"helper.py": QUARTER} if files is None else files).items():
        (scheme.parent / name).parent.mkdir(parents=True, exist_ok=True)
        (scheme.parent / name).write_bytes(text.encode())
    return str(scheme)


def with_step(step):
    return rates_of({"training.step": step}, scheme="local-mmse", **SMALL)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_it_imports_from_its_folder_travels_and_nothing_else(write, layout):
    code, files = LAYOUTS[layout]
    scheme = several(write, code, files | {"unused.py": "1 / 0", "lib/unused.py": "1 / 0"})
    ready = job(scheme=scheme, **SMALL)
    assert dict(ready.plan.source.files).keys() == files.keys()
    same(rates_of(scheme=scheme, **SMALL), with_step(0.25))


@pytest.mark.parametrize("backend", ["memory", "processes", "cluster"])
@pytest.mark.system
def test_it_is_audited_and_repeated_after_its_folder_has_gone(tmp_path, write, backend):
    scheme = several(write, *LAYOUTS["a package"])
    folder = tmp_path / "run"
    run_into(folder, {"run.record": True}, ["restart:bs-1@2"], scheme=scheme, backend=backend, **SMALL)
    shutil.rmtree(Path(scheme).parent)
    compileall.compile_dir(folder / "scheme.files", quiet=1)  # as importing them for a look would
    assert audit_run(folder).passed
    same(api.run(folder / "scenario.toml", backend="memory", out=tmp_path / "again").rates, rates(folder))
    (folder / "scheme.files/lib/last.py").write_text("")
    assert "lib/last.py is missing, or is not the one that ran" in str(audit_run(folder).checks)


def test_an_edited_module_is_another_scheme_in_the_same_process(write):
    identities = set()
    for step in (0.25, 0.5, 0.25):
        scheme = several(
            write, LAYOUTS["in a function"][0], {"helper.py": QUARTER.replace("0.25", str(step))}
        )
        same(rates_of(scheme=scheme, **SMALL), with_step(step))
        identities.add(job(scheme=scheme).plan.source.identity)
    assert len(identities) == 2


def test_the_limit_covers_modules_and_data_together(write):
    scheme = Path(several(write, files={"helper.py": QUARTER + "#" * 1000}))
    scheme.write_text(scheme.read_text().replace("ue=UE", "ue=UE, files=('table',)"))
    scheme.with_name("table").touch()
    os.truncate(scheme.with_name("table"), (64 << 20) - 500)
    with pytest.raises(BadInput, match=r"'table'.*64 MiB"):
        job(scheme=str(scheme))
    os.truncate(scheme.with_name("helper.py"), (64 << 20) + 1)
    with pytest.raises(BadInput, match=r"The module 'helper\.py'.*64 MiB"):
        job(scheme=str(scheme))


def test_a_module_with_the_name_of_an_installed_one_is_refused(write):
    with pytest.raises(BadInput, match=r"numpy\.py\. Rename yours"):
        job(scheme=several(write, files={"helper.py": QUARTER, "numpy.py": "1 / 0"}))


def test_the_standard_library_and_airbed_keep_their_names(write):
    ready = job(scheme=several(write, files={"helper.py": QUARTER, "nodes.py": "1 / 0", "time.py": "1 / 0"}))
    assert [name for name, _ in ready.plan.source.files] == ["helper.py"]


def test_a_package_on_the_search_path_travels_unless_it_needs_other_files(write, monkeypatch):
    scheme = several(write, "from own_library import step", {"own_library/__init__.py": QUARTER})
    monkeypatch.syspath_prepend(Path(scheme).parent)
    monkeypatch.setenv("PYTHONPATH", str(Path(scheme).parent), prepend=os.pathsep)
    library = Path(scheme).with_name("own_library")
    (library / "README.md").touch()
    assert catalogue.find(scheme).files
    (library / "tables.py").write_text("FOLDER = __file__")
    ready = job(scheme=scheme)
    assert not ready.plan.source.files and "every machine needs its own copy" in ready.warnings[0]
    assert list(ready.plan.setup.modules) == ["own_library/__init__.py"]


def test_a_module_that_is_found_by_changing_the_path_draws_a_warning(write):
    code = "import sys\nsys.path.append(os.path.dirname(__file__) + '/lib')\nfrom tools import step"
    scheme = several(write, code, {"lib/tools.py": QUARTER})
    assert "If tools is found by changing sys.path" in job({"run.wall": False}, scheme=scheme).warnings[0]
    with pytest.raises(BadInput, match="behind the wall, a module must be installed"):
        job(scheme=scheme)


def test_a_built_in_text_with_a_module_slipped_under_it_is_not_built_in(tmp_path):
    shutil.copy(catalogue.BUILT_IN["ota"], tmp_path / "scheme.py")
    (tmp_path / "scheme.files").mkdir()
    assert catalogue.is_built_in(catalogue.find(str(tmp_path / "scheme.py")), "ota")
    (tmp_path / "scheme.files/numpy.py").touch()
    assert not catalogue.is_built_in(catalogue.find(str(tmp_path / "scheme.py")), "ota")


def test_an_error_in_a_module_shows_its_line_and_none_of_ours(write):
    with pytest.raises(BadInput, match=r'(?s)mine\.py.*helper\.py", line 2.*SyntaxError') as refused:
        job(scheme=several(write, files={"helper.py": "\ndef step(:"}))
    with pytest.raises(RunFailed, match=r'(?s)helper\.py", line 2, in step\s+return 1 / 0') as failed:
        simulate(scheme=several(write, files={"helper.py": "def step():\n    return 1 / 0"}))
    assert "nodes/" not in str(refused.value) + str(failed.value)
