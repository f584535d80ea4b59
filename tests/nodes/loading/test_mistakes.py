"""A mistake in `Scheme(...)` gets one sentence with its line."""

import pytest

from airlink.errors import BadInput, RunFailed
from nodes.loading import catalogue
from tests.support import airbed, job, simulate

HEAD = "import dataclasses\nfrom nodes.scheme import *\nfrom nodes.schemes.ota import BS, SCHEME as OTA\n"
MISTAKES = {
    "Scheme(name='x', bs=BS, iteration=(DL, UL1, DL))": "no other phase may be a downlink",
    "Scheme(name='x', bs=BS, iteration=(DL))": "or (DL,) for one",
    "Scheme(name='x', bs=BS, iteration=('dl', 'ul1'))": "a tuple of phases",
    "Scheme(name='x', bs=BS, iteration=(DL, uplink(3)))": "must be text",
    "Scheme(name='x', bs=BS, iterations=(DL,))": "Did you mean iteration?",
    "Scheme('x', BS)": "each field by name",
    "Scheme(name='x')": "it needs `name` and `bs`",
    "Scheme(name='x', bs='BS')": "`bs` must be a subclass of BaseStation",
    "Scheme(name='x', bs=BS, ue=BS)": "`ue` must be a subclass of UserEquipment",
    "Scheme(name='x', bs=BS, cpu=True)": "`cpu` must be",
    "Scheme(name='x', bs=BS, options=['step'])": "`options` must give",
    "Scheme(name='x', bs=BS, options={'step': None})": "the option 'step'",
    "Scheme(name='x', bs=BS, options={1: 2})": "`options` must give",
    "Scheme(name='x', bs=BS, percentile='90')": "`percentile` must be",
    "Scheme(name='x', bs=BS, backhaul_delay=-1)": "`backhaul_delay` must be",
    "Scheme(name='x', bs=BS, files=None)": "`files` must be",
    "dataclasses.replace(OTA, iteration=(UL1,))": "must begin with DL",
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_one_sentence(mistake):
    with pytest.raises(BadInput) as error:
        catalogue.load(catalogue.Source("mine.py", f"{HEAD}SCHEME = {mistake}\n"))
    said = str(error.value)
    assert "mine.py, line 4: " in said and MISTAKES[mistake] in said and "\n" not in said


def test_the_command_shows_it_with_no_traceback(tmp_path):
    (tmp_path / "mine.py").write_text(f"{HEAD}SCHEME = {next(iter(MISTAKES))}\n")
    (line,) = airbed("run", "--scheme=mine.py", cwd=tmp_path, status=2).stderr.splitlines()
    assert "mine.py, line 4: `iteration` must begin with DL" in line


def test_a_start_with_no_sounding_gets_a_sentence(write):
    with pytest.raises(RunFailed, match=r"^bs-0 failed in iteration 0, start\(\): `start` in Scheme.*own\.$"):
        simulate(scheme=write(fields="start=(), iteration=(DL, UL1)"))


def test_phases_may_come_in_a_list(write):
    assert len(job(scheme=write(fields="iteration=[DL, UL1]")).plan.schedule.iteration) == 2


@pytest.mark.parametrize(
    ("node", "question", "refused"),
    [
        ("BS", "hasattr(self, 'V')", True),
        ("UE", 'getattr(self, "x", None) is None', True),
        ("BS", "hasattr(self, 'x')", False),
        ("UE", "hasattr(self, 'V')", False),
        ("BS", "'V' in vars(self)  # not hasattr(self, 'V')", False),
    ],
)
def test_only_to_ask_whether_a_default_exists_is_refused(write, node, question, refused):
    source = catalogue.find(write(f"class {node}({node}):\n  def prepare(self):\n    self.has = {question}"))
    if refused:
        with pytest.raises(BadInput, match="in vars"):
            catalogue.load(source)
    else:
        assert catalogue.load(source).name == "mine"
