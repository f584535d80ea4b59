"""Running a node again, alone and walled in.

The auditor hands it one received frame at a time, so it never sees what comes later, nor what it sent
in the run. Each order is answered with one frame, once an `ANSWER` entry asks for that. A `DENIED` entry
before it tells what the wall has refused meanwhile. Both directions have the format of a recording.

To replay one drop, the auditor gives one process the frames of all nodes, a phase at a time.
"""

import json
from dataclasses import asdict
from typing import BinaryIO

from airlink.wire.codec import decode, encode
from airlink.wire.messages import Failure, Order, Welcome
from airlink.wire.recording import HEADER, Entry, dumps, read_entries
from nodes.loading import catalogue, declaration
from nodes.loading.failures import LoadFailed
from nodes.runtime.node import Node
from nodes.wall.hook import Denial, Hook

DECLARATION = "declaration"  # in place of a node's name: give the scheme's declaration, and end
ANSWER = "answer"
DENIED = "denied"
SCHEME_PATH = "<the recorded scheme>"


def replay(name: str, inbox: BinaryIO, outbox: BinaryIO, source: catalogue.Source, wall: Hook) -> None:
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
            try:
                nodes[entry.peer] = Node(entry.peer, message, catalogue.load(source), dict(source.files))
            except LoadFailed as error:
                nodes[entry.peer] = error.failure
        elif isinstance(message, Order):
            node = nodes.get(entry.peer) or Failure("It was given an order before its welcome.")
            answer(encode(node if isinstance(node, Failure) else node.obey(message)))
    return None
