"""An air that takes longer than a time-out to give its orders, as among thousands of nodes on few cores."""

import subprocess
import sys

import pytest

from orchestrator.launchers import own_air
from tests.support import rates, rates_of, run_into, same

BS = 12
TIMEOUT_S = 4
SLOW_AIR = f"""
import sys, time
from channel_server.__main__ import main
from channel_server.rounds.air import Air

def order(air, node, request, now, quickly=Air._order):
    if (request.slot.iteration, request.slot.phase) == (0, "dl"):
        time.sleep({1.5 * TIMEOUT_S / BS})
    quickly(air, node, request, now)

Air._order = order
sys.exit(main())
"""


@pytest.mark.system
def test_no_node_takes_it_for_dead(tmp_path, monkeypatch):
    def start_slow_air(module, *arguments, **options):
        return subprocess.Popen([sys.executable, "-c", SLOW_AIR, *arguments], **options)

    monkeypatch.setattr(own_air, "start_python", start_slow_air)
    summary = run_into(tmp_path, {"run.timeout_s": TIMEOUT_S}, backend="processes", bs=BS)
    assert summary["wall_s"] > 1.5 * TIMEOUT_S
    assert summary["status"] == "ok"
    same(rates(tmp_path), rates_of(bs=BS))
