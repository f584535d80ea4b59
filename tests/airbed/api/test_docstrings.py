import doctest
from importlib import import_module

import pytest

import airbed
from tests.airbed.running.rig import api_without_a_child

MODULES = ["airbed.api", "airbed.results.result", "airbed.config.scenario", "airlink.errors"]
MODULES += ["airbed.results.distributions"]


@pytest.mark.parametrize("name", MODULES)
@api_without_a_child()
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(import_module(name), extraglobs={"airbed": airbed})
    assert outcome.attempted and not outcome.failed
