"""Options of every TOML type, from the scenario to the node."""

import re

import pytest

from airbed.config.scenario_io import load_scenario
from airlink.errors import BadInput
from tests.support import airbed, job

pytestmark = pytest.mark.usefixtures("honest_schemes")

DEFAULTS = """
import datetime
OPTIONS = {
    "rule": "mmse", "on": False, "taps": 3, "gain": 1.0, "steps": [0.5], "table": {"a": 1},
    "day": datetime.date(2020, 1, 1),
}
"""
FIELDS = "iteration=(DL, UL1), options=OPTIONS"
GIVEN = """
[training.options]
rule = "zf"
on = true
taps = 5
gain = 2
steps = [0.25, 1]
table = { b = ["x", { c = false }] }
day = 2024-02-29
"""
CHECKS = """
class BS(BS):
    def prepare(self):
        wanted = {
            "rule": "zf", "on": True, "taps": 5, "gain": 2.0, "steps": [0.25, 1],
            "table": {"b": ["x", {"c": False}]}, "day": datetime.date(2024, 2, 29),
        }
        assert repr(sorted(self.setup.options.items())) == repr(sorted(wanted.items())), self.setup.options
"""


def test_each_type_reaches_the_node_and_the_run_folder(tmp_path, write):
    (tmp_path / "s.toml").write_text(GIVEN)
    scheme = write(DEFAULTS + CHECKS, FIELDS)
    airbed(
        "run", "s.toml", "--scheme", scheme, "--bs=1", "--ues=1", "--iterations=1", "--out=run", cwd=tmp_path
    )
    stored, given = (load_scenario(tmp_path / name) for name in ("run/scenario.toml", "s.toml"))
    assert stored.training.options == given.training.options


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("rule", 1, "should be text"),
        ("on", "yes", "should be true or false"),
        ("taps", "many", "should be a number"),
        ("steps", ["a"], "each entry should be a number"),
        ("table", [], "should be a table"),
        ("tap", 1, "Did you mean taps?"),
    ],
)
def test_a_wrong_option_is_named_with_the_schemes_own_list(write, name, value, message):
    with pytest.raises(BadInput, match=re.escape(message)) as refusal:
        job({f"training.options.{name}": value}, scheme=write(DEFAULTS, FIELDS))
    assert f"training.options.{name}" in str(refusal.value)
    assert "rule = 'mmse', on = False, taps = 3" in str(refusal.value)
