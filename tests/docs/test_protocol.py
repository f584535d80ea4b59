"""docs/protocol.md is enough to write a node: it has every field, and its formulas and exchange are true."""

import dataclasses
import hashlib
import inspect
import json
import re
import shlex

import msgpack
import msgspec
import numpy as np
import pytest

from airlink import data_phase
from airlink.names import ORCHESTRATOR
from airlink.settings import PublicSettings
from airlink.wire import messages
from airlink.wire.recording import read_entries
from channel_server.transport.switchboard import OperatorOptions, Switchboard
from nodes.signals.pilots import book_for
from tests.support import ROOT, airbed, job, same

PAGE = (ROOT / "docs/protocol.md").read_text()
KEY = bytes(range(32))
STREAMS = {"network.ue_antennas": 3, "network.ue_streams": [2, 1, 3]}
RECORDS = [
    kind
    for _, kind in inspect.getmembers(messages, inspect.isclass)
    if dataclasses.is_dataclass(kind) or (issubclass(kind, msgspec.Struct) and kind.__struct_fields__)
]


def section(heading):
    """The text under a heading, down to the next one of any level."""
    (body,) = re.findall(rf"^##+ `?{heading}`?\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S)
    return body


def blocks(heading, language):
    return re.findall(rf"```{language}\n(.*?)```", section(heading), re.S)


def tones(tau, numbers):
    return np.exp(-2j * np.pi * np.outer(np.arange(tau), numbers) / tau)


@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_each_field_has_a_row_with_its_default(kind):
    heading = "Public parameters" if kind is PublicSettings else kind.__name__
    shown = {}
    for names, default in re.findall(r"^\| (`[^|]+)\|[^|]+\|([^|]+)\|", section(heading), re.M):
        for name in re.findall(r"`(\w+)`", names):
            shown[name] = default.strip(" `")
    for field in msgspec.inspect.type_info(kind).fields:
        assert field.encode_name in shown, f"Add {field.encode_name} under {heading!r} in docs/protocol.md."
        written = shown[field.encode_name]
        if field.required:
            assert written == "", field.name
            continue
        default = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
        assert re.sub("^(none|nil)$", "null", written) == json.dumps(default), field.name


def test_orthogonal_pilots_are_the_tones_shown():
    (numbers,) = re.findall(r"\[2, 1, 3\], the columns of P are the tones ([\d, ]+)\.", section("Pilots"))
    setup = job(STREAMS).plan.setup
    (P,) = book_for(setup, setup.streams, KEY, range(1))
    same(P, tones(setup.pilot_length, json.loads(f"[{numbers}]")))


def test_random_pilots_follow_from_the_code_shown():
    shown = {"np": np, "hashlib": hashlib}
    exec(blocks("Random numbers", "python")[0], shown)
    setup = job(STREAMS | {"training.pilots": "random", "channel.realisations": 2}).plan.setup
    tau = setup.pilot_length
    drop = 5
    columns = []
    for k, count in enumerate(setup.streams):
        own = []
        for n in range(count):
            g = shown["gaussian"](KEY, f"{drop // 2}/pilots/{n}", (setup.ues, tau))[k]
            for q in own:
                g = g - q * np.vdot(q, g) / tau
            own.append(np.sqrt(tau) * g / np.linalg.norm(g))
        columns += own
    (P,) = book_for(setup, setup.streams, KEY, range(drop, drop + 1))
    same(P, np.transpose(columns))


def test_the_test_symbols_follow_from_the_generator_shown():
    digest = hashlib.blake2b(b"5/data/2", key=KEY, digest_size=32).digest()
    state = dict(zip("abcw", np.frombuffer(digest, "<u8").tolist(), strict=True))
    functions = {"rotate_left": lambda word, bits: word << bits | word >> (64 - bits)}
    step = blocks("Random numbers", "text")[0].replace("xor", "^")
    octets = b""
    for _ in range(7):
        exec(step, functions, state)
        state = {name: word % 2**64 for name, word in state.items()}
        octets += state["x"].to_bytes(8, "little")
    q = np.frombuffer(octets[:53], np.uint8) >> 6
    sent = data_phase.symbols(job({"data.symbols": 53}).plan.setup, KEY, range(5, 6))
    same(sent[0, 2], np.exp(1j * np.pi * (2 * q + 1) / 4))


def parse(shown):
    """A message as the page writes it, with each array's numbers as one string."""
    return json.loads(re.sub(r"<([-+\d.ej, ]+)>", r'"\1"', shown))


def assert_shows(shown, real):
    if isinstance(real, dict):
        assert shown.keys() == real.keys()
        for name in real:
            assert_shows(shown[name], real[name])
    elif isinstance(real, list) and isinstance(real[-1], bytes):
        assert shown[:2] == real[:2]
        numbers = [complex(number) for number in shown[2].split(",")]
        np.testing.assert_allclose(numbers, np.frombuffer(real[2], real[0]), rtol=1e-3)
    elif isinstance(real, list):
        for pair in zip(shown, real, strict=True):
            assert_shows(*pair)
    else:
        assert shown == real


def test_the_exchange_is_that_of_its_command(tmp_path):
    _, *arguments = shlex.split(blocks("A whole exchange", "sh")[0])
    airbed(*arguments, "--backend", "memory", "--workers", 1, "--out", "run", cwd=tmp_path)
    (path,) = (tmp_path / "run/recording").iterdir()
    real = []
    with path.open("rb") as file:
        for entry in read_entries(file):
            message = msgpack.unpackb(entry.frame)
            if entry.peer in ("bs-0", "ue-0") and message[1] in ("Order", "Reply"):
                real.append([f"{entry.peer} → air" if entry.to_air else f"air → {entry.peer}", message])
    _, *parts = re.split(r"^(\S+ → \S+)", blocks("A whole exchange", "text")[1], flags=re.M)
    assert_shows([[way, parse(text)] for way, text in zip(parts[::2], parts[1::2], strict=True)], real)


@pytest.mark.parametrize(
    ("name", "version", "answer"), [("bs-0", "", "Beat"), ("bs-0", "9.9", "Bye"), (ORCHESTRATOR, "", "Bye")]
)
def test_only_a_node_may_name_no_release(name, version, answer):
    sent = []
    board = Switchboard(lambda route, frame: sent.append(frame) or True, {name}, OperatorOptions())
    hello = [1, "Hello", {"name": name, "version": version, "instance": bytes(16)}]
    board.handle(name, b"route", msgpack.packb(hello), 0.0)
    assert [msgpack.unpackb(frame)[1] for frame in sent] == [answer]


def test_the_air_says_once_what_is_wrong_with_a_nodes_messages(capsys):
    board = Switchboard(lambda route, frame: True, {"bs-0"}, OperatorOptions())
    for _ in range(2):
        board.handle("bs-0", b"route", msgpack.packb([1, "Hello", {"nmae": "bs-0"}]), 0.0)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bs-0 sent a malformed message") and "nmae" in line
