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

from airbed.running.batches import Task, run_task
from airlink.errors import RunFailed
from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import make_keys
from airlink.version import VERSION
from airlink.wire.codec import encode
from airlink.wire.messages import Beat, Bye, Hello, Order, Reply, Slot, Welcome
from nodes.loading import catalogue
from nodes.runtime.node import Node
from orchestrator.conductor import Conductor
from orchestrator.launchers.processes import NodeProcesses, Processes
from tests.channel_server.rig import reasons
from tests.support import job, rates_of, same

pytestmark = pytest.mark.xdist_group("peers")
ROGUE = "ue-1"


class WithoutRogue(Processes):
    def launch(self):
        start = NodeProcesses.start
        with mock.patch.object(
            NodeProcesses, "start", lambda processes, nodes: start(processes, set(nodes) - {ROGUE})
        ):
            super().launch()


class Rogue:
    """An honest ue-1, but for `mischief`, which sees the next reply of UL-2 in iteration 2 first."""

    def __init__(self, launcher):
        self.launcher = launcher
        self.mischief = None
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
                    if self.mischief and (reply.slot.iteration, reply.slot.phase) == (2, "ul2"):
                        self.mischief, mischief = None, self.mischief
                        reply = mischief(self, reply) or reply
                    if isinstance(reply, Reply):
                        self.raw(encode(reply))


@contextmanager
def rogue_air(folder, sets=None):
    """Yields the rogue, and a function that runs one drop with some mischief and returns its results."""
    plan = job(sets, backend="processes").plan
    with WithoutRogue(plan, folder) as launcher:
        rogue = Rogue(launcher)
        thread = threading.Thread(target=rogue.run)
        thread.start()
        try:
            conductor = Conductor(plan, launcher, lambda event: None)
            conductor.start(None)
            air = psutil.Process(launcher.pids["air"])

            def run(mischief, drop):
                rogue.mischief = mischief
                rogue.told = []
                before = air.memory_info().rss
                part = conductor.run(range(drop, drop + 1))
                assert air.memory_info().rss - before < 100e6
                return part

            yield rogue, run
        finally:
            rogue.stop.set()
            thread.join(30)


@contextmanager
def rogue_run(tmp_path, mischief, sets=None):
    with rogue_air(tmp_path, sets) as (rogue, run):
        yield run(mischief, 0), rogue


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


def knock(rogue, reply):
    stranger = dataclasses.replace(make_keys([ROGUE])[ROGUE], air=rogue.keys.air)
    try:
        rogue.second_line(b"", stranger)
    except RunFailed as error:
        rogue.told.append(str(error))


def redial(rogue, reply):
    assert rogue.line.dial()
    rogue.line.send(rogue.hello)
    return "lost"


def greet_late(rogue, reply):
    with closing(AirConnection(rogue.launcher.address, rogue.keys)) as earlier:
        assert earlier.dial() and rogue.line.dial()
        rogue.line.send(rogue.hello)
        assert isinstance(rogue.line.receive(10), Beat)
        earlier.send(rogue.hello)
        earlier.send(replace(rogue.hello, version="9.9"))  # its refusal shows that both have been read
        rogue.told.append(earlier.receive(10))
    return "lost"


# The floods come last, as the air takes no Hello for a moment after one.
MISCHIEF = {
    "redial": redial,
    "greet late": greet_late,
    "knock": knock,
    "nan": lambda _, reply: replace(reply, X=reply.X + np.nan),
    "inf": lambda _, reply: replace(reply, X=reply.X + np.inf),
} | {name: mischief for name, (mischief, _) in HARMLESS.items()}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """Each mischief in a drop of its own on one air: the drop's results, and what the rogue was told."""
    with rogue_air(tmp_path_factory.mktemp("peers")) as (rogue, run):
        return {name: (run(MISCHIEF[name], drop), rogue.told) for drop, name in enumerate(MISCHIEF)}


def assert_rates(part, faults=()):
    """Those of the same drop in memory, with no rogue."""
    due = run_task(Task(job(faults=faults).plan, (part.drops,))).parts[0]
    same(part.arrays["rates"], due.arrays["rates"])


@pytest.mark.parametrize("name", HARMLESS)
def test_it_is_refused_and_counted_and_the_numbers_stay(outcomes, name):
    part, told = outcomes[name]
    assert [(one.what, one.node, one.why) for one in part.incidents] == [
        ("refusal", ROGUE, HARMLESS[name][1])
    ]
    assert name != "replies" or part.incidents[0].count == 5000
    assert all(isinstance(answer, Bye) and ROGUE in answer.reason for answer in told)
    assert_rates(part)


@pytest.mark.parametrize("value", ["nan", "inf"])
def test_a_block_that_is_not_finite_is_silence(outcomes, value):
    part, _ = outcomes[value]
    assert reasons(part, "refusal") == {(ROGUE, "not finite")}
    assert_rates(part, [f"drop:{ROGUE}@2,phase=ul2"])


def test_a_strangers_key_is_turned_away(outcomes):
    part, told = outcomes["knock"]
    assert reasons(part, "refusal") == {("stranger", "unknown key")}
    assert "turned away the key" in told[0]
    assert_rates(part)


@pytest.mark.system
def test_a_client_that_stops_reading_costs_one_timeout(tmp_path):
    with rogue_run(tmp_path, lambda rogue, _: rogue.stop.wait(60), {"run.timeout_s": 3}) as (part, _):
        late = [one for one in part.incidents if one.why == "transmission late"]
        assert [(one.node, one.count) for one in late] == [(ROGUE, 1)]
        same(part.arrays["rates"], rates_of(faults=[f"drop:{ROGUE}@2,phase=ul2", f"kill:{ROGUE}@3"]))


def test_a_reply_lost_with_its_connection_is_asked_for_again(outcomes):
    part, _ = outcomes["redial"]
    assert not part.incidents
    assert_rates(part)


def test_a_hello_that_lingered_on_an_earlier_connection_does_not_take_the_node_back_there(outcomes):
    part, told = outcomes["greet late"]
    assert [type(answer) for answer in told] == [Bye]
    assert [one.why for one in part.incidents] == ["wrong version"]
    assert_rates(part)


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
