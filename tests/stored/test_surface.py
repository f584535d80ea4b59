"""A program or script written against a release still finds all that it names. Additions are free."""

import json

import pytest

import airbed as api
from tests.stored import surface
from tests.stored.releases import RELEASES
from tests.support import rates_of

SURFACES = {name: json.loads((folder / "surface.json").read_text()) for name, folder in RELEASES.items()}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(then, now):
    """How a call that fitted the parameters `then` could fail, or change its meaning, with `now`."""
    found = []
    today = {name: (at, kind, default) for at, (name, kind, default) in enumerate(now)}
    for at, (name, kind, default) in enumerate(then):
        if name not in today:
            found.append(f"{name} is gone")
            continue
        new_at, new_kind, new_default = today.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (kind in POSITIONAL and new_at != at):
            found.append(f"{name} has moved")
        if default not in (None, new_default):
            found.append(f"{name} has another default")
    needed = [name for name, (_, kind, default) in today.items() if default is None and "VAR" not in kind]
    return found + [f"{name} is new and required" for name in needed]


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (lambda a, b=1, c=2: 0, []),
        (lambda a: 0, ["b is gone"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, *, b=1: 0, ["b has moved"]),
        (lambda a, b=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c: 0, ["c is new and required"]),
    ],
)
def test_a_break_is_told_from_an_addition(now, expected):
    assert breaks(surface.parameters(lambda a, b=1: 0), surface.parameters(now)) == expected


@pytest.mark.parametrize(
    ("release", "command"), [(name, command) for name, one in SURFACES.items() for command in one["commands"]]
)
def test_a_command_keeps_its_flags_and_arguments(release, command):
    then = SURFACES[release]["commands"][command]
    now = surface.command_line(*command.split()[1:])
    for flag, old in then["flags"].items():
        new = now["flags"].pop(flag)
        assert new["takes a value"] == old["takes a value"], flag
        assert new["required"] <= old["required"], flag
        assert old["default"] in (None, new["default"]), flag
    assert not [flag for flag, new in now["flags"].items() if new["required"]]
    count = len(then["arguments"])
    for old, new in zip(then["arguments"], now["arguments"][:count], strict=True):
        assert new["optional"] >= old["optional"] and new["many"] >= old["many"]
    assert all(new["optional"] for new in now["arguments"][count:])


@pytest.mark.parametrize("release", RELEASES)
def test_python_names_keep_their_members_and_signatures(release):
    released = SURFACES[release]["python"]
    now = surface.python_names()
    assert not released.keys() - now.keys()
    broken = {name: breaks(then, now[name]) for name, then in released.items() if then is not None}
    assert not {name: how for name, how in broken.items() if how}
    assert isinstance(api.__version__, str)


def test_errors_keep_their_bases():
    assert {api.AirbedError, ValueError} <= set(api.BadInput.__mro__)
    assert {api.AirbedError, RuntimeError} <= set(api.RunFailed.__mro__)


@pytest.mark.parametrize("release", RELEASES)
def test_scenario_keys_keep_their_defaults_but_for_the_power_limit(release):
    released = SURFACES[release]["scenario"]
    now = surface.scenario_defaults()
    assert now["format"] >= released["format"]
    kept = {key: now[key] for key in released} | {"format": released["format"]}
    changed = {"training.power_limit": "enforce"}
    assert json.loads(json.dumps(kept)) == {key: changed.get(key, value) for key, value in released.items()}


NOSY_SCHEME = """
from operator import attrgetter
from nodes.scheme import DL, UL1, BaseStation, CentralUnit, Scheme, UserEquipment, backhaul

def nosy(base, own):
    def prepare(self):
        attrgetter(*f"index drops tau weights P antenna_pilots {own}".split())(self)
        attrgetter(*"bs ues nodes bs_antennas ue_antennas bs_power ue_power step options".split())(self.setup)
        attrgetter("setup.streams", "setup.reuse", "pilot")(self)
        attrgetter(*"bs_noise ue_noise perfect_csi random_pilots random_start".split())(self.setup)
    return type("Nosy", (base,), {"prepare": prepare})

SCHEME = Scheme(
    name="nosy",
    bs=nosy(BaseStation, "W M power noise R serves"),
    ue=nosy(UserEquipment, "v Y p N power weight"),
    cpu=nosy(CentralUnit, ""),
    iteration=(DL, UL1, backhaul("down", "cpu")),
    statistics=True,
)
"""


def test_a_scheme_finds_the_attributes_of_its_nodes(tmp_path):
    """A node has these only while it runs. A missing one ends the run."""
    (tmp_path / "nosy.py").write_text(NOSY_SCHEME)
    assert rates_of(scheme=str(tmp_path / "nosy.py"), iterations=1).min() > 0
