"""A message that never ends, sent to a real air by a node of the run."""

import re
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import zmq

from channel_server.transport.backlog import LEAST_BYTES, Backlog
from tests.channel_server.rig import reasons
from tests.channel_server.transport.test_peers import ROGUE, rogue_run
from tests.support import rates_of, same, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a connection's bytes")
MEBIBYTE = bytes(1 << 20)


def peak(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10


def test_the_sender_is_cut_and_the_air_stays_small(tmp_path):
    growth = []

    def flood(rogue, reply):
        before = peak(rogue.launcher.pids["air"])
        rogue.line._socket.send_multipart([MEBIBYTE] * 640, copy=False)
        wait_for(lambda: not rogue.line.connected, 20)
        growth.append(peak(rogue.launcher.pids["air"]) - before)
        assert rogue.line.dial()
        rogue.line.send(rogue.hello)
        return "lost"

    with rogue_run(tmp_path, flood) as (part, _):
        assert reasons(part, "refusal") == {(ROGUE, "too large")}
        assert growth[0] < 5 * LEAST_BYTES
        same(part.arrays["rates"], rates_of())


def test_more_connections_give_no_more_room():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router, Backlog(router) as backlog:
        backlog.limit = 5 * len(MEBIBYTE) // 2
        router.linger = 0
        port = router.bind_to_random_port("tcp://127.0.0.1")
        with ExitStack() as stack:
            for _ in range(4):
                line = stack.enter_context(context.socket(zmq.DEALER))
                line.linger = 0
                line.connect(f"tcp://127.0.0.1:{port}")
                line.send(MEBIBYTE)
            wait_for(lambda: backlog.cut == ["stranger"] * 2, 20)


def test_whole_messages_never_add_up_to_the_limit(tmp_path):
    def chatter(rogue, reply):
        for _ in range(3 * LEAST_BYTES >> 20):
            rogue.raw(MEBIBYTE)

    with rogue_run(tmp_path, chatter) as (part, _):
        assert [(one.why, one.count) for one in part.incidents] == [("malformed", 192)]
