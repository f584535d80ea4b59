"""An air that takes longer than a time-out to give its orders, as among thousands of nodes on few cores."""

import time

import pytest

from airlink.host import child
from airlink.sockets.keys import Credentials
from channel_server.rounds.air import Air
from channel_server.transport.server import serve
from channel_server.transport.switchboard import OperatorOptions
from tests.support import rates, rates_of, run_into, same

BS = 12
TIMEOUT_S = 4


def slow_air(address: str, credentials: Credentials, options: OperatorOptions, listener: int):
    def order(air, node, request, now, quickly=Air._order):
        if (request.slot.iteration, request.slot.phase) == (0, "dl"):
            time.sleep(1.5 * TIMEOUT_S / BS)
        quickly(air, node, request, now)

    Air._order = order
    return serve(address, credentials, options, listener)


@pytest.mark.system
def test_no_node_takes_it_for_dead(tmp_path, monkeypatch):
    def start(function, *arguments, real=child.start, **options):
        if function.startswith("channel_server."):
            function = "tests.channel_server.transport.test_busy_air:slow_air"
        return real(function, *arguments, **options)

    monkeypatch.setattr(child, "start", start)
    summary = run_into(tmp_path, {"run.timeout_s": TIMEOUT_S}, backend="processes", bs=BS)
    assert summary["wall_s"] > 1.5 * TIMEOUT_S
    assert summary["status"] == "ok"
    same(rates(tmp_path), rates_of(bs=BS))
