"""An author's slip is refused with its line, and code that only looks like one keeps its rates."""

import re
from pathlib import Path
from textwrap import dedent

import pytest

from airlink.errors import BadInput, RunFailed
from nodes.loading import catalogue
from nodes.loading.inspection import declare
from tests.support import ROOT, command, job, rates_of, run_into, same

pytestmark = pytest.mark.usefixtures("honest_schemes")

MOMENTUM = (Path(__file__).parent / "cases/echo.py").read_text()
MESH = (ROOT / "examples/mesh_backhaul.py").read_text()
SMALL = {"bs": 2, "ues": 2, "iterations": 3}
LAST = "self.W = within_power(self.W + self.move, self.power)"
NEW = LAST.removeprefix("self.W = ")
IN_BS = "    def prepare(self):"
IN_UE = "    def uplink(self, phase, beta):"
AT_THE_END = "SCHEME = Scheme("
A_SCHEME = r"\nSCHEME = (Scheme|dataclasses)"
NEXT = "\n        "


def method(place, header, *lines):
    """The edit that adds a method to the BS or the UE."""
    return place, f"    {header}:{NEXT}{NEXT.join(lines)}\n\n{place}"


def before_the_scheme(text):
    return AT_THE_END, f"{dedent(text)}\n{AT_THE_END}"


def subclass(*lines, bases="BS"):
    return before_the_scheme(f"class BS({bases}):\n" + "".join(f"    {line}\n" for line in lines))


def edited(folder, old, new, text=MOMENTUM):
    assert old in text
    (folder / "mine.py").write_text(text.replace(old, new))
    return str(folder / "mine.py")


LEARN = "def learn(self, Y, iteration)"
COMBINER = "np.linalg.solve(Y @ herm(Y), Y @ self.p)"
UPDATE = "def update(self, heard):"
# Each is an edit of the example, then something in the line that is named, and the remedy.
SLIPS = {
    "w for W": (LAST, f"self.w = {NEW}", "self.w", "Write self.W."),
    "w that is read": (LAST, f"self.w = {NEW}{NEXT}self.trace('w', self.w)", "self.w =", "Write self.W."),
    "w after super": (
        *subclass(UPDATE, "    super().update(heard)", "    self.w = self.W / 2"),
        *("self.w", "Write self.W."),
    ),
    "another name": (
        *method(IN_BS, "def start(self, heard)", "self.precoder = heard.Y['sounding'] @ self.P"),
        *("self.precoder", "Write self.W."),
    ),
    "v on a BS": (LAST, f"{LAST}{NEXT}self.v = best", "self.v = best", "Write self.V."),
    "V on a UE": (*method(IN_UE, LEARN, "self.Y = Y", f"self.V = {COMBINER}"), "self.V", "Write self.v."),
    "X on a UE": (*method(IN_UE, "def prepare(self)", "self.X = self.x / 2"), "self.X", "Write self.x."),
    "Y not kept": (*method(IN_UE, LEARN, f"self.v = {COMBINER}"), "def learn", "Add self.Y = Y."),
    "W returned": (LAST, f"return {NEW}", "return within", "Store it: self.W"),
    "W returned after super": (
        *subclass(UPDATE, "    super().update(heard)", "    return self.W / 2"),
        *("return self.W", "Store it: self.W"),
    ),
    "a local W": (LAST, f"W = {NEW}", " W = within", "Store it: self.W"),
    "not in place": (LAST, f"self.W += self.move{NEXT}within_power(self.W, 1)", "(self.W, 1)", "Store it"),
    "a comparison": (LAST, f"self.W == {NEW}", "self.W ==", "Store it: self.W"),
    "prepare returns": (*method(IN_UE, "def prepare(self)", "return self.x / 2"), "self.x / 2", "Store it"),
    "Update": ("def update", "def Update", "def Update", "Rename it to update"),
    "updat": ("def update", "def updat", "def updat", "Rename it to update"),
    "Update in a subclass": (*subclass("def Update(self, heard): ..."), "def Update", "Rename it to update"),
    "another word": ("def update", "def iterate", "def iterate", "Rename it to update"),
    "only a private one": ("def update", "def _update", "def _update", "Rename it to update"),
    "up_link": ("def uplink", "def up_link", "def up_link", "Rename it to uplink"),
    "a UE's hook on a BS": (*method(IN_BS, LEARN, "pass"), "def learn", "it is a method of a UE"),
    "a BS's hook on a UE": (*method(IN_UE, UPDATE[:-1], "pass"), "def update", "it is a method of a BS"),
    "not indented": (f"    {UPDATE}", UPDATE, "def update", "Indent it"),
    "async": ("def update", "async def update", "async def", "Make it a plain def"),
    "a generator": (LAST, f"{LAST}{NEXT}yield self.W", "def update", "Make it a plain def"),
    "a mixin last": (
        *before_the_scheme("class Mine:\n def start(self, heard): ...\nclass BS(BS, Mine): ..."),
        *("def start", "Put Mine first"),
    ),
    "no UE": ("    ue=UE,\n", "", "class UE", "Give it as ue=UE."),
    "no BS": ("bs=BS", "bs=BaseStation", "class BS", "Give it as bs=BS."),
    "no CPU": (
        *before_the_scheme("from nodes.scheme import CentralUnit\nclass Hub(CentralUnit): ..."),
        *("class Hub", "Give it as cpu=Hub."),
    ),
    "no update": (*subclass("pass", bases="BaseStation"), "def uplink", "BS has no update()"),
    "no uplink phase": ("(DL, UL1, UL2)", "(DL,)", "def uplink", "Add UL1"),
    "no backhaul phase": (
        *method(IN_BS, "def backhaul(self, phase, heard)", "return {}"),
        *("def backhaul", 'Add backhaul("name", "bs")'),
    ),
    "a phase for its name": ('phase == "ul1"', "phase == UL1", "phase ==", "Write UL1.name."),
    "a phase misspelt": ('phase == "ul1"', 'phase == "UL1"', "phase ==", 'Write "ul1".'),
    "an option misspelt": ('["momentum"]', '.get("momentun", 0)', "momentun", 'Write "momentum".'),
    "state in the class": (
        *subclass("past = []", UPDATE, "    self.past.append(self.W)", "    super().update(heard)"),
        *("append", "Make it in prepare()"),
    ),
    "sent and not scored": (
        *subclass(
            *(UPDATE, "    self.F = heard.Y['ul1'] @ self.P"),
            *("def downlink(self):", "    return self.F @ herm(self.P)"),
            bases="BaseStation",
        ),
        *("return self.F", "Keep the precoder in self.W."),
    ),
}
RIGHT = {
    "a w beside W": (LAST, f"self.w = self.x = {NEW}{NEXT}self.W = self.w"),
    "a w that nothing reads": (LAST, f"{LAST}{NEXT}self.w = best"),
    "a v that is read": (LAST, f"self.v = {NEW}{NEXT}self.W = self.v"),
    "W set in place": (LAST, f"self.w = {NEW}{NEXT}self.W[:] = self.w"),
    "W set by copyto": (LAST, f"self.w = {NEW}{NEXT}np.copyto(self.W, self.w)"),
    "W set through a view": (LAST, f"self.w = {NEW}{NEXT}for a, b in zip(self.W, self.w): a[:] = b"),
    "W set by setattr": (LAST, f"self.w = {NEW}{NEXT}setattr(self, 'W', self.w)"),
    "W set by a helper": (
        LAST,
        f"self.w = {NEW}{NEXT}self._update()\n    def _update(self): self.W = self.w",
    ),
    "W returned once set": (LAST, f"{LAST}{NEXT}return self.W"),
    "the move returned": (LAST, f"{LAST}{NEXT}return self.move"),
    "a helper like a hook": (
        UPDATE,
        "update = lambda self, h: self.updated(h)\n    def updated(self, heard):",
    ),
    "an alias": (LAST, f"{LAST}\n    Update = update"),
    "a spare method": method(IN_BS, "def update2(self, heard)", "pass"),
    "a method for debugging": method(IN_BS, "def report(self)", "print(self.W)"),
    "a w that a function reads": before_the_scheme(
        "def gain(self): return self.w\nclass BS(BS):\n def prepare(self):\n  self.w = 0 * self.power\n"
        "  self.move = gain(self)"
    ),
    "a helper base": subclass("pass"),
    "a variant not chosen": before_the_scheme("class Loud(UE): ...\nclass Fast(BS): ..."),
    "imported variants": before_the_scheme("from nodes.schemes.ota import BS as Plain, UE as Echo"),
    "a mixin first": before_the_scheme("class Mine:\n def report_on(self): ...\nclass BS(Mine, BS): ..."),
    "a UE's own V": method(IN_UE, LEARN, "self.Y = Y", f"self.V = {COMBINER}", "self.v = self.V"),
    "a phase's name": ('phase == "ul1"', "phase in (UL1.name, 'ul3')"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_refused_with_its_line_and_its_remedy(tmp_path, slip):
    old, new, in_the_line, remedy = SLIPS[slip]
    scheme = edited(tmp_path, old, new)
    with pytest.raises(BadInput, match=re.escape(remedy)) as refused:
        job(scheme=scheme)
    line = int(re.match(rf"In {re.escape(scheme)}, line (\d+), ", str(refused.value))[1])
    assert in_the_line in Path(scheme).read_text().splitlines()[line - 1]


@pytest.fixture(scope="module")
def unedited():
    return rates_of(scheme=str(Path(__file__).parent / "cases/echo.py"), **SMALL)


@pytest.mark.parametrize("habit", RIGHT)
def test_what_only_looks_like_a_slip_keeps_its_rates(tmp_path, unedited, habit):
    same(rates_of(scheme=edited(tmp_path, *RIGHT[habit]), **SMALL), unedited)


def test_the_default_ue_may_be_chosen_over_ones_own(tmp_path):
    assert not job(scheme=edited(tmp_path, "ue=UE", "ue=UserEquipment")).plan.scheme.slip


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("from nodes.schemes.ota import BS, UE\nS = Scheme(name='x', bs=BS)", "Give it as ue=UE"),
        ("from nodes.schemes.ota import BS\nS = Scheme(name='x', bs=BS)", "has no `ue`"),
        ("UE = ota.UE\nclass Echo(UE): ...\nS = Scheme(name='x', bs=ota.BS)", "Give it as ue=Echo"),
        ("from nodes.schemes.ota import UE\nclass UE(UE): ...\nS = Scheme(name='x', bs=ota.BS)", "as ue=UE"),
        ("class UE(ota.UE): ...\nS = replace(ota.SCHEME, name='x')", "nodes.schemes.ota.UE would run"),
    ],
)
def test_a_ue_is_missed_beside_a_built_in_bs(tmp_path, text, remedy):
    head = "from dataclasses import replace\nfrom nodes.scheme import *\nfrom nodes.schemes import ota\n"
    (tmp_path / "mine.py").write_text(head + text)
    with pytest.raises(BadInput, match=remedy):
        job(scheme=str(tmp_path / "mine.py"))


def test_a_slip_in_a_module_names_that_file(tmp_path):
    edited(tmp_path, "def update", "def Update")
    (tmp_path / "main.py").write_text("from mine import SCHEME")
    with pytest.raises(BadInput, match=r"mine\.py, line \d+, BS\.Update"):
        job(scheme=str(tmp_path / "main.py"))


@pytest.mark.system
def test_no_built_in_scheme_or_example_has_a_slip():
    examples = [path for path in (ROOT / "examples").rglob("*.py") if re.search(A_SCHEME, path.read_text())]
    for path in (*catalogue.BUILT_IN.values(), *examples):
        assert declare(catalogue.find(str(path))).slip == ""


def test_the_command_refuses_a_slip_before_it_makes_a_folder(tmp_path, monkeypatch):
    monkeypatch.undo()  # the scheme is read in a child, as a user's is
    scheme = edited(tmp_path, LAST, f"self.w = {NEW}")
    said = command("run", "--scheme", scheme, "--out=run", cwd=tmp_path, status=2).stderr
    assert "Write self.W." in said
    assert not (tmp_path / "run").exists()


AS_IT_RUNS = {
    "update": ((LAST, f"W = {NEW}{NEXT}return W"), r"bs-\d failed .* Store it: self\.W .* See update\(\) in"),
    "start": (method(IN_BS, "def start(self, heard)", "return heard.Y['sounding'] @ self.P"), r"See start"),
    "learn": (method(IN_UE, LEARN, "self.Y = Y", f"return {COMBINER}, 0"), r"self\.v .* See learn"),
    "report": (
        method(IN_UE, "def report(self, phases)", "return {'ul1': np.ones(1), 'UL2': np.ones(1)}"),
        "no power for 'ul2'",
    ),
    "a phase": ((LAST, f"{LAST}{NEXT}heard.backhaul.get('terms')"), "'terms' is no phase of this scheme"),
    "a sender": (
        ('heard.backhaul.get("terms", {})', 'heard.backhaul["terms"].get("BS-0")', MESH),
        "no sender",
    ),
}


@pytest.mark.parametrize(
    ("slip", "backend"),
    [
        *((slip, "memory") for slip in AS_IT_RUNS),
        pytest.param("update", "processes", marks=pytest.mark.system),
    ],
)
def test_a_slip_that_shows_only_as_it_runs_fails_the_run(tmp_path, slip, backend):
    edit, said = AS_IT_RUNS[slip]
    sets = {"training.power_scaling": "strict"}
    with pytest.raises(RunFailed, match=said):
        run_into(tmp_path / "run", sets, scheme=edited(tmp_path, *edit), backend=backend, **SMALL)


@pytest.mark.parametrize(
    ("edit", "ignored"),
    [
        ((LAST, LAST), []),
        (("self.setup.step or 0.1", "0.1"), ["training.step"]),
        (method(IN_BS, "def start(self, heard)", "self.W = self.W + 0.1"), ["training.start"]),
        (method(IN_BS, "def start(self, heard)", "super().start(heard)"), []),
    ],
)
def test_a_key_that_the_code_never_reads_is_named(tmp_path, edit, ignored):
    ready = job({"training.step": 0.5, "training.start": "random"}, scheme=edited(tmp_path, *edit))
    assert [warning.split()[0] for warning in ready.warnings] == ignored
