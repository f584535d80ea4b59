"""A scenario that release 0.1.0 ran keeps its rates, with every built-in scheme."""

import json

import numpy as np
import pytest

from tests.support import ROOT, rates_of

HERE = ROOT / "tests/stored/format-1/rates"
CASES = json.loads((HERE / "cases.json").read_text())
with np.load(HERE / "rates.npz") as archive:
    RELEASE = dict(archive)


@pytest.mark.parametrize("name", RELEASE)
def test_rates_are_the_releases(name, monkeypatch):
    monkeypatch.chdir(HERE)  # where the channel file is
    case, scheme = name.split(":")
    now = rates_of(CASES[case]["sets"], CASES[case]["faults"], scheme=scheme, **CASES[case]["flags"])
    np.testing.assert_allclose(now, RELEASE[name], rtol=0, atol=1e-7, strict=True)
