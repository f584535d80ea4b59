"""A scenario that a release ran keeps its rates, with every built-in scheme and with a user's copy of it."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

from nodes.loading import catalogue
from tests.stored.releases import RELEASES, STORED, WITH_RATES
from tests.support import airbed, arguments_for, rates, rates_of


def stored(release, file="rates.npz"):
    with np.load(RELEASES[release] / "rates" / file) as archive:
        return dict(archive)


RATES = {release: stored(release) for release in WITH_RATES}
EVERY = [(release, name) for release in WITH_RATES for name in RATES[release]]
COPIES = sorted(STORED.glob("schemes/*/*.py"))
# Here the CPU's duals magnify the last digit, so release 0.1.0 itself is off by 3e-5 on a processor with
# AVX-512. The case runs in a fresh process, on the instructions that its rates were stored with.
CHAOTIC = ("0.1.0", "mixed-antennas", "centralized-iterative")
AS_STORED = {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR", "OPENBLAS_CORETYPE": "Haswell"}


def rates_as_stored(sets, faults, **flags):
    arguments = arguments_for(sets, faults, **flags)
    with tempfile.TemporaryDirectory() as folder:
        airbed("run", *arguments, "--backend=memory", "--out=.", cwd=folder, env=os.environ | AS_STORED)
        return rates(Path(folder))


def check(release, case, scheme, then, monkeypatch):
    folder = RELEASES[release] / "rates"
    monkeypatch.chdir(folder)  # where the channel file is
    given = json.loads((folder / "cases.json").read_text())[case]
    sets = given["sets"] | {"format": 1}  # as the stored scenario of its run would say
    chaotic = (release, case, catalogue.load(catalogue.find(str(scheme))).name) == CHAOTIC
    now = (rates_as_stored if chaotic else rates_of)(sets, given["faults"], scheme=str(scheme), **given["flags"])
    np.testing.assert_allclose(now, then, rtol=0, atol=1e-7, strict=True, err_msg=case)


@pytest.mark.parametrize(("release", "name"), EVERY)
def test_rates_are_the_releases(release, name, monkeypatch):
    check(release, *name.split(":"), RATES[release][name], monkeypatch)


@pytest.mark.parametrize("copy", COPIES, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.system
def test_a_copy_of_a_released_scheme_is_known_and_runs_when_edited(copy, tmp_path, monkeypatch):
    release = copy.parent.name
    name = copy.stem.replace("_", "-")
    assert catalogue.find(str(copy)).built_in == name
    edited = tmp_path / "mine.py"
    edited.write_text(copy.read_text() + "# Mine now.\n")
    assert catalogue.find(str(edited)).built_in is None
    cases = [key.partition(":")[0] for key in RATES[release] if key.endswith(f":{name}")]
    assert cases
    for case in cases:
        check(release, case, edited, RATES[release][f"{case}:{name}"], monkeypatch)


@pytest.mark.parametrize("case", stored("0.2.0", "subclass.npz"))
def test_a_subclass_of_a_built_in_scheme_keeps_its_rates(case, monkeypatch):
    then = stored("0.2.0", "subclass.npz")[case]
    check("0.2.0", case, RELEASES["0.2.0"] / "subclass.py", then, monkeypatch)
