import csv
import sys

import pytest

from tests.support import ROOT, background, finish

EXAMPLE = ROOT / "examples/fault_study.py"


@pytest.mark.system
def test_losses_cost_rate_and_every_scheme_recovers(tmp_path):
    with background("--drops", 2, "--out", "out", cwd=tmp_path, command=[sys.executable, EXAMPLE]) as process:
        assert "Five BSs die at iteration 20" in finish(process)

    def sum_rates(name, scheme):
        with (tmp_path / "out" / name).open() as file:
            return [float(row["sum_rate"]) for row in csv.DictReader(file) if row["scheme"] == scheme]

    for scheme in ("ota", "ota-residual", "backhaul", "centralized-iterative"):
        loss = sum_rates("loss.csv", scheme)
        recovery = sum_rates("recovery.csv", scheme)
        late = recovery[:51]
        always = recovery[51:]
        assert loss[-1] < loss[0]
        assert late[20] < 0.8 * late[19]
        if scheme in ("ota", "backhaul"):  # their step has fallen by then
            assert 1.25 * late[20] < late[50] < always[50]
        else:
            assert late[50] == pytest.approx(always[50], rel=0.1)
    assert (tmp_path / "out/faults.png").read_bytes().startswith(b"\x89PNG")
