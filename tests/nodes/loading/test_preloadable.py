"""What the nodes' parent loads for them is read from the scheme's text."""

import pytest

from nodes.loading.catalogue import Source
from nodes.loading.preloadable import preloadable

HEAVY = "import scipy.linalg\nimport matplotlib.pyplot\n"


def wanted(text, **modules):
    files = tuple((f"{name}.py", code.encode()) for name, code in modules.items())
    return preloadable(Source("mine.py", text, files))


def test_imports_count_in_functions_and_in_its_modules():
    found = wanted("import helper\ndef f():\n    from matplotlib import pyplot", helper="import scipy.linalg")
    assert {"matplotlib.pyplot", "scipy.linalg"} <= set(found.modules)


def test_attributes_get_their_full_names():
    found = wanted("import scipy as sp\nfrom scipy import sparse\nsp.linalg.solve(sparse.linalg, own.thing)")
    assert set(found.attributes) == {"scipy.linalg", "scipy.linalg.solve", "scipy.sparse.linalg"}


def test_fixed_variables_at_the_top_are_set_for_the_libraries(monkeypatch):
    monkeypatch.setenv("GIVEN", "0")
    top = '"""Mine."""\nimport os\nimport numpy\nos.environ["A"] = "1"\n'
    defaults = "".join(f'os.environ.setdefault("{name}", "2")\n' for name in ("A", "B", "GIVEN"))
    found = wanted(top + defaults + HEAVY)
    assert found.variables == {"A": "1", "B": "2"}
    assert "scipy.linalg" in found.modules


@pytest.mark.parametrize(
    "setting",
    [
        'os.environ["A"] = str(1)',
        'os.environ["MPLBACKEND"] = "module://helper"',
        'if os.name:\n    os.environ["A"] = "1"',
        'import scipy\nos.environ["A"] = "1"',
        'os.environ["A"] = "1"\nimport helper',
    ],
)
def test_any_other_variable_leaves_only_matplotlib(setting):
    found = wanted(f"import os\n{setting}\n{HEAVY}", helper='import os\nos.putenv("B", "1")')
    assert found.modules == ("matplotlib.pyplot",)
    assert not found.variables
