"""A badly behaved client beside honest nodes, all on real sockets."""

import dataclasses
import os
import threading
from contextlib import closing, contextmanager, suppress
from unittest import mock

import msgpack
import numpy as np
import psutil
import pytest
from msgspec.structs import replace

from airlink.errors import RunFailed
from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import make_keys
from airlink.version import VERSION
from airlink.wire.codec import encode
from airlink.wire.messages import Beat, Bye, Hello, Order, Reply, Slot, Welcome
from nodes.loading import catalogue
from nodes.runtime.node import Node
from orchestrator.conductor import Conductor
from orchestrator.launchers.forks import NodeProcesses
from orchestrator.launchers.processes import Processes
from tests.channel_server.rig import reasons
from tests.support import job, rates_of, same

ROGUE = "ue-1"


class WithoutRogue(Processes):
    def launch(self):
        start = NodeProcesses.start
        with mock.patch.object(
            NodeProcesses, "start", lambda processes, nodes: start(processes, set(nodes) - {ROGUE})
        ):
            super().launch()


class Rogue:
    """An honest ue-1, but for `mischief`, which sees each reply of UL-2 in iteration 2 first."""

    def __init__(self, launcher, mischief):
        self.launcher = launcher
        self.mischief = mischief
        self.keys = launcher._keys[ROGUE]
        self.hello = Hello(ROGUE, VERSION, os.urandom(16))
        self.stop = threading.Event()
        self.told = []

    def raw(self, *frames):
        self.line._socket.send_multipart(frames)

    def second_line(self, frame, keys=None):
        with closing(AirConnection(self.launcher.address, keys or self.keys)) as other:
            assert other.dial()
            other._socket.send(frame)
            with suppress(RunFailed):
                self.told.append(other.receive(10))

    def run(self):
        with closing(AirConnection(self.launcher.address, self.keys)) as self.line:
            assert self.line.dial()
            self.line._socket.sndtimeo = 20_000
            self.line.send(self.hello)
            while not self.stop.is_set():
                message = self.line.receive(0.05)
                if isinstance(message, Welcome):
                    node = Node(ROGUE, message, catalogue.load(catalogue.find("ota")))
                    self.hello.welcomed = True
                elif isinstance(message, Order):
                    reply = node.obey(message)
                    if reply.slot == Slot(0, 2, "ul2"):
                        self.mischief, mischief = lambda rogue, reply: None, self.mischief
                        reply = mischief(self, reply) or reply
                    if isinstance(reply, Reply):
                        self.raw(encode(reply))


@contextmanager
def rogue_run(tmp_path, mischief, sets=None):
    plan = job(sets, backend="processes").plan
    with WithoutRogue(plan, tmp_path) as launcher:
        rogue = Rogue(launcher, mischief)
        thread = threading.Thread(target=rogue.run)
        thread.start()
        try:
            conductor = Conductor(plan, launcher, lambda event: None)
            conductor.start(None)
            air = psutil.Process(launcher.pids["air"])
            before = air.memory_info().rss
            part = conductor.run(range(1))
            assert air.memory_info().rss - before < 100e6
            yield part, rogue
        finally:
            rogue.stop.set()
            thread.join(30)


def flood(message, count):
    def send(rogue, reply):
        frame = encode(message(rogue, reply))
        for _ in range(count):
            rogue.raw(frame)

    return send


HARMLESS = {
    "garbage": (lambda r, _: r.raw(os.urandom(500)), "malformed"),
    "empty": (lambda r, _: r.raw(b""), "malformed"),
    "many frames": (lambda r, reply: r.raw(encode(reply), b"more"), "malformed"),
    "huge": (lambda r, _: r.raw(bytes(30_000_000)), "too large"),
    "protocol": (lambda r, _: r.second_line(msgpack.packb([2, "Hello", {}])), "wrong version"),
    "release": (lambda r, _: r.second_line(encode(replace(r.hello, version="9.9"))), "wrong version"),
    "name": (lambda r, _: r.second_line(encode(replace(r.hello, name="bs-0"))), "another node's name"),
    "twice": (lambda r, _: r.second_line(encode(replace(r.hello, instance=b"other"))), "joined twice"),
    "hellos": (flood(lambda r, _: r.hello, 5000), "flood"),
    "replies": (flood(lambda _, reply: replace(reply, slot=Slot(0, 7, "dl")), 5000), "out of phase"),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_it_is_refused_and_counted_and_the_numbers_stay(tmp_path, name):
    mischief, why = HARMLESS[name]
    with rogue_run(tmp_path, mischief) as (part, rogue):
        assert [(one.what, one.node, one.why) for one in part.incidents] == [("refusal", ROGUE, why)]
        assert name != "replies" or part.incidents[0].count == 5000
        assert all(isinstance(answer, Bye) and ROGUE in answer.reason for answer in rogue.told)
        same(part.arrays["rates"], rates_of())


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_block_that_is_not_finite_is_silence(tmp_path, value):
    with rogue_run(tmp_path, lambda _, reply: replace(reply, X=reply.X + value)) as (part, _):
        assert reasons(part, "refusal") == {(ROGUE, "not finite")}
        same(part.arrays["rates"], rates_of(faults=[f"drop:{ROGUE}@2,phase=ul2"]))


def test_a_strangers_key_is_turned_away(tmp_path):
    def knock(rogue, reply):
        stranger = dataclasses.replace(make_keys([ROGUE])[ROGUE], air=rogue.keys.air)
        try:
            rogue.second_line(b"", stranger)
        except RunFailed as error:
            rogue.told.append(str(error))

    with rogue_run(tmp_path, knock) as (part, rogue):
        assert reasons(part, "refusal") == {("stranger", "unknown key")}
        assert "turned away the key" in rogue.told[0]
        same(part.arrays["rates"], rates_of())


@pytest.mark.system
def test_a_client_that_stops_reading_costs_one_timeout(tmp_path):
    with rogue_run(tmp_path, lambda rogue, _: rogue.stop.wait(60), {"run.timeout_s": 3}) as (part, _):
        late = [one for one in part.incidents if one.why == "transmission late"]
        assert [(one.node, one.count) for one in late] == [(ROGUE, 1)]
        same(part.arrays["rates"], rates_of(faults=[f"drop:{ROGUE}@2,phase=ul2", f"kill:{ROGUE}@3"]))


def test_a_reply_lost_with_its_connection_is_asked_for_again(tmp_path):
    def redial(rogue, reply):
        assert rogue.line.dial()
        rogue.line.send(rogue.hello)
        return "lost"

    with rogue_run(tmp_path, redial) as (part, _):
        assert not part.incidents
        same(part.arrays["rates"], rates_of())


def test_a_hello_that_lingered_on_an_earlier_connection_does_not_take_the_node_back_there(tmp_path):
    def greet_late(rogue, reply):
        with closing(AirConnection(rogue.launcher.address, rogue.keys)) as earlier:
            assert earlier.dial() and rogue.line.dial()
            rogue.line.send(rogue.hello)
            assert isinstance(rogue.line.receive(10), Beat)
            earlier.send(rogue.hello)
            earlier.send(replace(rogue.hello, version="9.9"))  # its refusal shows that both have been read
            rogue.told.append(earlier.receive(10))
        return "lost"

    with rogue_run(tmp_path, greet_late) as (part, rogue):
        assert [type(answer) for answer in rogue.told] == [Bye]
        assert [one.why for one in part.incidents] == ["wrong version"]
        same(part.arrays["rates"], rates_of())


def test_a_late_block_never_leaks_into_a_later_phase(tmp_path):
    def dawdle(rogue, reply):
        rogue.stop.wait(3)
        return replace(reply, X=reply.X + 1e3)

    with rogue_run(tmp_path, dawdle, {"run.realtime": True, "run.deadline_ms": 2000}) as (part, _):
        assert reasons(part, "refusal") == {(ROGUE, "late")}
        same(part.arrays["rates"], rates_of(faults=[f"drop:{ROGUE}@2,phase=ul2"]))


@pytest.mark.system
def test_a_node_that_never_joins_is_named(tmp_path):
    plan = job({"run.join_timeout_s": 6}, backend="processes").plan
    with (
        pytest.raises(RunFailed, match=f"^{ROGUE} did not join within 6 s"),
        WithoutRogue(plan, tmp_path) as launcher,
    ):
        Conductor(plan, launcher, lambda event: None).start(None)
