"""Running one node again, alone and walled in.

The auditor hands it one received frame at a time, so it never sees what comes later, nor what it sent
in the run. Each order is answered with one frame. A `DENIED` entry before it tells what the wall has
refused meanwhile. Both directions have the format of a recording.
"""

import json
from dataclasses import asdict
from typing import BinaryIO

from airlink.wire.codec import decode, encode
from airlink.wire.messages import Failure, Order, Welcome
from airlink.wire.recording import HEADER, Entry, read_entries
from nodes.loading import catalogue, declaration
from nodes.loading.failures import LoadFailed
from nodes.runtime.node import Node
from nodes.wall.sandbox import Denial, Sandbox

DECLARATION = "declaration"  # in place of a node's name: give the scheme's declaration, and end
DENIED = "denied"
SCHEME_PATH = "<the recorded scheme>"


def replay(name: str, inbox: BinaryIO, outbox: BinaryIO, source: catalogue.Source, wall: Sandbox) -> None:
    told: Denial | None = None

    def answer(frame: bytes) -> None:
        nonlocal told
        if wall.denied and wall.denied is not told:
            told = wall.denied
            outbox.write(Entry(True, DENIED, json.dumps(asdict(told)).encode()).dumps())
        outbox.write(Entry(True, name, frame).dumps())
        outbox.flush()

    outbox.write(HEADER)
    if name == DECLARATION:
        answer(declaration.dumps(source).encode())
        return
    node: Node | Failure = Failure("It was given an order before its welcome.")
    for entry in read_entries(inbox):
        message = decode(entry.frame)
        if isinstance(message, Welcome):
            try:
                node = Node(name, message, catalogue.load(source), dict(source.files))
            except LoadFailed as error:
                node = error.failure
        elif isinstance(message, Order):
            answer(encode(node if isinstance(node, Failure) else node.obey(message)))
