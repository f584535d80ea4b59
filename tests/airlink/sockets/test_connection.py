"""Dialling an air that is not there, and the addresses that one can be dialled at."""

import signal
import socket
import subprocess
import sys
import threading
import time
from itertools import pairwise

import pytest

from airlink.errors import BadInput, RunFailed
from airlink.sockets import connection
from airlink.sockets.addresses import endpoint
from airlink.sockets.keys import make_keys
from nodes.runtime.runner import serve
from orchestrator.launchers.remote import Remote
from tests.support import ROOT, background, finish

KEYS = make_keys(["bs-0"])


@pytest.mark.parametrize(
    ("address", "meant"),
    [
        ("hub", "tcp://hub:5750"),
        ("tcp://10.0.0.1:80", "tcp://10.0.0.1:80"),
        ("*:0", "tcp://*:0"),
        ("::1", "tcp://[::1]:5750"),
        ("[::]", "tcp://[::]:5750"),
        ("tcp://[fe80::1%eth0]:81", "tcp://[fe80::1%eth0]:81"),
    ],
)
def test_an_address_is_understood(address, meant):
    assert endpoint(address) == endpoint(meant) == meant


@pytest.mark.parametrize("address", ["", "hub:", "hub:65536", "[hub]:1", "[::1", "[1.2.3.4]:1", "a b"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(BadInput, match="is no address"):
        endpoint(address)


def test_the_pause_between_dials_grows_to_a_limit(monkeypatch):
    pauses = []
    monkeypatch.setattr(connection.time, "sleep", pauses.append)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        line = connection.AirConnection(f"127.0.0.1:{closed.getsockname()[1]}", KEYS["bs-0"])
        assert not any(line.dial() for _ in range(10))
        line.close()
    assert pauses[0] <= 0.1 and all(a < b for a, b in pairwise(pauses[:5]))
    assert all(1 <= pause <= 2 for pause in pauses[5:]) and len(pauses) == 10


@pytest.mark.parametrize(("answer_s", "why"), [(60, "still being looked up"), (0, "no host is known")])
def test_a_mistyped_name_is_given_up_in_time(monkeypatch, capsys, answer_s, why):
    over = threading.Event()

    def resolver(*_, **__):
        over.wait(answer_s)
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    began = time.monotonic()
    assert serve("hbu.invalid", KEYS["bs-0"], None, 0.5) == 1
    with pytest.raises(RunFailed, match=why), Remote("hbu.invalid", KEYS["orchestrator"], 0.5, 30):
        pass
    over.set()
    assert time.monotonic() - began < 9  # less than one whole attempt
    assert why in capsys.readouterr().err


def test_ctrl_c_ends_a_dial_to_a_port_that_accepts_and_does_not_answer(tmp_path):
    KEYS["orchestrator"].save(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(60)
        air = f"--air=127.0.0.1:{mute.getsockname()[1]}"
        with background("orchestrate", "--keys=.", air, cwd=tmp_path) as boss, mute.accept()[0]:
            boss.send_signal(signal.SIGINT)
            finish(boss, 130)


INTERRUPTED_DIAL = """
import zmq
from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import make_keys

def interrupt(*_):
    raise KeyboardInterrupt

zmq.Socket.get = interrupt  # a socket calls this before its context has listed it
line = AirConnection("127.0.0.1:0", make_keys([])["orchestrator"])
try:
    line.dial()
except KeyboardInterrupt:
    line.close()
    print("closed")
"""


def test_ctrl_c_at_the_moment_that_a_socket_is_made_does_not_hang():
    assert (
        subprocess.check_output([sys.executable, "-c", INTERRUPTED_DIAL], cwd=ROOT, timeout=30) == b"closed\n"
    )
