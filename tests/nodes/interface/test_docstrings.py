"""The examples in the docstrings that a scheme's author reads."""

import doctest
import inspect

import numpy as np
import pytest

from nodes import maths, scheme
from nodes.interface import phases, roles, state
from nodes.interface import scheme as declaring
from nodes.signals import algebra, delay_windows, estimation, pilot_books, sampling
from tests.support import rates_of

pytestmark = pytest.mark.usefixtures("honest_schemes")


@pytest.mark.parametrize(
    "module",
    [roles, declaring, phases, state, maths, algebra, delay_windows, estimation, pilot_books, sampling],
)
def test_the_examples_give_what_they_show(module):
    outcome = doctest.testmod(module, extraglobs={"np": np}, verbose=False)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("module", [scheme, maths])
def test_each_public_class_and_function_has_an_example(module):
    for name in module.__all__:
        thing = getattr(module, name)
        if (inspect.isfunction(thing) or inspect.isclass(thing)) and name != "PublicSettings":  # only a type
            own = thing.__module__.startswith("nodes.")
            assert ">>> " in thing.__doc__ if own else f">>> {name}(" in module.__doc__, name


@pytest.mark.parametrize("node", [scheme.BaseStation, scheme.UserEquipment, scheme.CentralUnit])
def test_a_nodes_example_runs_as_a_scheme(node, tmp_path):
    """A doctest only defines the methods. A run calls them."""
    file = tmp_path / "example.py"
    file.write_text("from nodes.scheme import *\n" + doctest.script_from_examples(node.__doc__))
    assert rates_of(scheme=str(file), iterations=2)[:, -1].min() > 0
