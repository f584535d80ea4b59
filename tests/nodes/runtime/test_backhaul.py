"""Named arrays, and chains along a stripe."""

import numpy as np
import pytest

import airbed
from airbed.audit import audit_run
from airlink.errors import RunFailed
from tests.airbed.audit.rig import scheme_file
from tests.support import run_into, same

pytestmark = pytest.mark.usefixtures("honest_schemes")

# Each BS appends its number, from 1, to the digits that it hears.
DIGITS = """
class BS(BaseStation):
    def backhaul(self, phase, heard):
        first = {{"digits": np.zeros(self.drops), "turned": np.ones(self.drops, complex)}}
        told = heard.previous(phase) or first
        assert told["digits"].dtype == float and told["turned"].dtype == complex
        self.trace("heard", told["digits"])
        return {{{to}: {{"digits": 10 * told["digits"] + self.index + 1, "turned": 1j * told["turned"]}}}}

SCHEME = Scheme(name="digits", bs=BS, iteration=(DL, UL1, backhaul("stripe", "bs", chain="{chain}")))
"""


def heard(folder, faults=(), chain="up", to='"next"', sets=None, **flags):
    scheme = scheme_file(folder, DIGITS.format(chain=chain, to=to))
    sets = {"backhaul.allowed": True} | (sets or {})
    run_into(folder / "run", sets, faults, scheme=scheme, iterations=3, drops=2, **flags)
    traces = airbed.load(folder / "run").traces
    return np.nan_to_num([traces[f"bs-{b}"]["heard"][1, 2] for b in range(4)], nan=-1).tolist()


@pytest.mark.parametrize(
    ("chain", "to", "due"),
    [("up", '"next"', [0, 1, 12, 123]), ("down", 'f"bs-{self.index - 1}"', [432, 43, 4, 0])],
)
def test_each_bs_hears_its_neighbour_before_it_sends(tmp_path, chain, to, due):
    assert heard(tmp_path, chain=chain, to=to, record=True) == due
    assert airbed.load(tmp_path / "run").bill["backhaul_bytes"] == 3 * 3 * (8 + 16 + len("digitsturned"))
    assert audit_run(tmp_path / "run").passed


@pytest.mark.parametrize(
    ("fault", "due"),
    [
        ("kill:bs-1@1", [0, -1, 1, 13]),
        ("kill:bs-0,bs-2@1", [-1, 0, -1, 2]),
        ("drop:bs-1@2,phase=ul1", [0, -1, 1, 13]),
        ("drop:bs-1@2,phase=stripe,direction=tx", [0, 1, 1, 13]),
        ("delay:bs-1@2,phase=stripe,direction=tx,ms=300", [0, 1, 1, 13]),
        ("drop:bs-2@2,phase=stripe,direction=rx", [0, 1, 0, 3]),
    ],
)
def test_a_bs_that_passes_nothing_on_is_bypassed(tmp_path, fault, due):
    assert heard(tmp_path, [fault]) == due


@pytest.mark.system
def test_a_real_process_that_is_dead_or_late_is_bypassed_and_the_audit_follows(tmp_path):
    faults = ["kill:bs-1@1", "delay:bs-2@2,phase=stripe,direction=tx,ms=30"]
    sets = {"run.deadline_ms": 10}
    assert heard(tmp_path, faults, "down", sets=sets, backend="processes", record=True) == [4, -1, 4, 0]
    assert audit_run(tmp_path / "run").passed


def test_a_quantised_real_array_stays_real_and_costs_half(tmp_path):
    np.testing.assert_allclose(heard(tmp_path, sets={"backhaul.bits": 16}), [0, 1, 12, 123], rtol=1e-3)
    same(
        airbed.load(tmp_path / "run").bill["backhaul_bytes"],
        3 * 3 * ((2 + 8) + (4 + 8) + len("digitsturned")),
    )


def test_in_a_chain_a_bs_sends_only_onwards(tmp_path):
    with pytest.raises(RunFailed, match='In a chain, a BS sends to "next"'):
        heard(tmp_path, to='"bs-3"')


def test_a_message_that_passes_silent_bss_is_billed_for_every_hop(tmp_path):
    text = """
    class BS(BaseStation):
        def backhaul(self, phase, heard):
            return {} if self.index else {"next": np.ones(self.drops)}
    SCHEME = Scheme(name="all", bs=BS, start=(SOUNDING, backhaul("stripe", "bs", chain="up")))
    """
    assert run_into(tmp_path / "run", scheme=scheme_file(tmp_path, text))["backhaul_bytes"] == 3 * 16
