"""Running a node again for the audit, alone and behind the wall.

Each replay is forked from a walled-in parent. That imports the installed libraries that the scheme names, so
that a replay starts in milliseconds even with PyTorch. It never runs the scheme and never reads a replay's
socket, so no replay inherits anything of another.

The auditor hands it one received frame at a time, so it never sees what comes later, nor what it sent
in the run. Each order is answered with one frame, once an `ANSWER` entry asks for that. A `DENIED` entry
before it tells what the wall has refused meanwhile. Both directions have the format of a recording.

To replay one drop, the auditor gives one process the frames of all nodes, a phase at a time.
"""

import json
import os
import sys
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

import numpy.random  # noqa: F401  (loaded lazily otherwise, in every child)

from airlink.host.system import ONE_THREAD, kernel_choices
from airlink.wire.codec import decode, encode, make_decoders
from airlink.wire.messages import Failure, Order, Welcome
from airlink.wire.recording import HEADER, Entry, dumps, read_entries
from nodes.loading import catalogue, declaration
from nodes.loading.catalogue import Source
from nodes.loading.failures import LoadFailed
from nodes.loading.preloadable import preloadable
from nodes.runtime.fork_server import ForkServer, Start
from nodes.runtime.node import Node
from nodes.wall.hook import Denial, Hook
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox
from nodes.wall.view import OpenRun

DECLARATION = "declaration"  # in place of a node's name: give the scheme's declaration, and end
ANSWER = "answer"
DENIED = "denied"
SCHEME_PATH = "<the recorded scheme>"


def serve_forks(
    control: int | Start, source: Source, scratch: str, hidden: list[str], run: OpenRun | None
) -> None:
    sys.breakpointhook = lambda *arguments, **options: None  # nobody is there, and it changes no reply

    def be_replay(start: Start) -> int:
        (line,) = start.files
        wall.detach_from_parent(line)
        os.setsid()
        wall.raise_inner()
        inbox, outbox = os.fdopen(line, "rb"), os.fdopen(os.dup(line), "wb")
        _replay(start.arguments["name"], inbox, outbox, source, wall.hook)
        return 0

    make_decoders()
    server = ForkServer(control, be_replay, walled=True)
    libraries = Libraries(source.imported, hidden)
    kept = kernel_choices()
    os.environ.clear()  # unlike a live node, a replay has none of the user's
    os.environ.update(ONE_THREAD | kept, USER="node")
    folder = Path(scratch)
    if isinstance(control, Start):  # its folder ends with it, while other replays go on
        folder /= str(os.getpid())
        folder.mkdir()
    with Sandbox(libraries, folder, replay=True, run=run) as wall:
        wall.raise_outer()
        wall.preload(preloadable(source))
        server.serve(greeting=" ".join(wall.parts))
    os._exit(0)  # a library's thread must not keep this process


def _replay(name: str, inbox: BinaryIO, outbox: BinaryIO, source: Source, wall: Hook) -> None:
    told: Denial | None = None
    answers: list[Entry] = []

    def answer(frame: bytes) -> None:
        nonlocal told
        if wall.denied and wall.denied is not told:
            told = wall.denied
            answers.append(Entry(True, DENIED, json.dumps(asdict(told)).encode()))
        answers.append(Entry(True, name, frame))

    def send() -> None:
        outbox.write(dumps(answers))
        outbox.flush()
        answers.clear()

    outbox.write(HEADER)
    if name == DECLARATION:
        answer(declaration.dumps(source).encode())
        return send()
    nodes: dict[str, Node | Failure] = {}
    for entry in read_entries(inbox):
        if entry.peer == ANSWER:
            send()
        elif isinstance(message := decode(entry.frame), Welcome):
            if isinstance(earlier := nodes.get(entry.peer), Node):
                earlier.end_batch()
            try:
                scheme = catalogue.load(source)
                nodes[entry.peer] = Node(entry.peer, message, scheme, dict(source.files), source.trusted)
            except LoadFailed as error:
                nodes[entry.peer] = error.failure
        elif isinstance(message, Order):
            node = nodes.get(entry.peer) or Failure("It was given an order before its welcome.")
            answer(encode(node if isinstance(node, Failure) else node.obey(message)))
    return None
