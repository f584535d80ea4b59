"""Input past a limit is refused briefly, input within it is read, and the manual has each limit."""

import itertools
import os
import re
import tomllib
from pathlib import Path

import pytest

import airbed
from airbed.config import limits, scenario, scores
from airbed.config.positions import read_positions
from airbed.config.scenario_io import dump_scenario, load_scenario, parse_settings
from airbed.config.textfiles import parse_toml
from airbed.deploy import compose, render, swarm
from airbed.studies.sweeps import grid, scaling
from airlink import score_files, values
from airlink.errors import BadInput
from airlink.wire import codec, messages
from channel_server.files.formats import hdf5
from channel_server.files.formats import limits as files
from channel_server.files.layouts import interpretation
from channel_server.rounds import traces
from nodes.loading import catalogue, data_files
from orchestrator.faults import edits, specs
from tests.support import ROOT, job

FEW = limits.Sizes(bytes=10_000, keys=20, values=40)
LONG_KEY = "a." * 60_000 + "x"
NESTED = "[" * 1000 + "]" * 1000


def refusal(call, *arguments, **keywords):
    with pytest.raises(BadInput) as caught:
        call(*arguments, **keywords)
    assert len(str(caught.value)) < 1000
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (f"{LONG_KEY} = 1", "nested too deeply"),
        (f"[{LONG_KEY}]", "nested too deeply"),
        (f"x = {{{LONG_KEY} = 1}}", "nested too deeply"),
        ("'a' . \"b\" . " * 1000 + "x = 1", "nested too deeply"),
        (f'x = """\n\\""""\n{LONG_KEY} = 1', "nested too deeply"),
        (f"x = {NESTED}", "nested too deeply"),
        ("x = " + ("{" + "a." * 30 + "a = ") * 50 + "1" + "}" * 50, "nested too deeply"),
        ("[run]\nseed = " + "9" * 5000, "too many digits"),
        ("[run]\nseed = 0x" + "f" * 4000, "too many digits"),
        ("[training]\nstep = 0." + "1" * 6000, "too many digits"),
        ("[training]\nweights = [" + "1," * 1_000_001 + "]", "1,000,000 values"),
        ("a" * 100_000 + " = 1", "Unknown key aaa"),
    ],
    ids=lambda text: text[:16],
)
def test_a_scenario_past_a_limit(tmp_path, text, why):
    (tmp_path / "s.toml").write_text(text)
    assert why in refusal(load_scenario, tmp_path / "s.toml")


@pytest.mark.parametrize("line", ["k{}.a.b.c = 1", "[k{}.a.b.c]", "  [[k{}.a.b.c]]", "k{} = {{a.b.c = 1}}"])
def test_the_parts_of_all_keys_are_counted_before_the_text_is_parsed(line):
    lines = [line.format(number) for number in range(6)]
    limits.check_toml("\n".join(lines[:5]), "s", FEW)
    assert "20 keys" in refusal(limits.check_toml, "\n".join(lines), "s", FEW)


def test_marks_in_strings_comments_and_numbers_are_not_counted():
    marks = "a.b=[{," * 100 + "a." * 100
    texts = [f'"\\"{marks}"', f"'{marks}'", f'"""\n""{marks}\n"""""', f"'''\n''{marks}\\'''"]
    text = "".join(f"k{n} = {one} # it's {marks}\n" for n, one in enumerate(texts)) + f"x = {[1.5] * 30}"
    assert parse_toml(text, "s", FEW) == tomllib.loads(text)


@pytest.mark.parametrize("read", [load_scenario, read_positions])
def test_a_huge_or_endless_file_is_not_read_to_its_end(tmp_path, read):
    with (tmp_path / "wrong").open("wb") as file:
        file.truncate(5 << 30)
    assert "MiB, which is the limit" in refusal(read, tmp_path / "wrong")
    assert "MiB, which is the limit" in refusal(read, Path("/dev/zero"))


def test_a_silent_pipe_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_SILENCE_S", 0.01)
    os.mkfifo(tmp_path / "s.toml")
    assert "has given no text" in refusal(load_scenario, tmp_path / "s.toml")


def test_every_point_of_a_sweep_gets_the_scenario_of_a_pipe():
    source, sink = os.pipe()
    os.write(sink, b"[network]\nbs = 3\n")
    os.close(sink)
    points = grid.build_grid(Path(f"/dev/fd/{source}"), {}, [], [], [grid.parse_axis("network.ues=2,4")])
    os.close(source)
    assert [(one.scenario.network.bs, one.scenario.network.ues) for one in points] == [(3, 2), (3, 4)]


def test_a_scheme_that_is_no_small_file(tmp_path):
    (tmp_path / "endless.py").symlink_to("/dev/zero")
    assert "at most 16 MiB" in refusal(catalogue.find, str(tmp_path / "endless.py"))


@pytest.mark.parametrize(
    ("text", "why"), [("1.5,2.5\n" * 60_000, "50,000 lines"), ("1," * 20_000, "20,000 characters")], ids=len
)
def test_a_table_past_a_limit(tmp_path, text, why):
    (tmp_path / "ues.csv").write_text(text)
    assert why in refusal(read_positions, tmp_path / "ues.csv")


def test_a_spreadsheets_row_of_units_and_empty_rows_are_no_positions(tmp_path):
    (tmp_path / "ues.csv").write_text("name,x,y,z\n-,m,m,m\na,1,2,\n" + ",,,\n" * 100_000)
    assert read_positions(tmp_path / "ues.csv") == [(1, 2)]


@pytest.mark.parametrize("pair", [f"training.options.x={NESTED}", f"{LONG_KEY}=1"], ids=len)
def test_a_setting_past_a_limit(pair):
    assert "nested too deeply" in refusal(lambda: load_scenario(None, parse_settings([pair])))


def test_flags_that_expand():
    assert "limit is 10,000" in refusal(grid.parse_axis, f"run.drops={','.join(map(str, range(10_001)))}")
    assert "twice" in refusal(grid.parse_axis, "training.options.x={a=[1],b=2},{b=2.0,a=[1]}")
    assert "limit is 100,000" in refusal(load_scenario, None, {}, ["kill:bs-0@1"] * 100_001)
    assert "there is no node" in refusal(job, faults=["kill:bs-0..999999999@1"])
    assert "For example" in refusal(job, faults=["kill:" + "bs-0, " * 50_000 + "@x"])
    everyone = [f"drop:ue-*@1,pattern={number}" for number in range(1001)]
    assert "10,000,000 times" in refusal(job, faults=everyone, ues=10_000)


def test_python_values_that_never_end(monkeypatch):
    monkeypatch.setattr(limits, "WRITTEN", FEW)
    cyclic = {}
    cyclic["again"] = cyclic
    assert "nested too deeply" in refusal(airbed.run, settings={"training.options": cyclic})
    assert "40 values" in refusal(airbed.run, settings={"training.weights": itertools.count()})
    assert "characters" in refusal(airbed.run, settings={"training.options.x": ["x" * 10**6] * 30})


def test_a_stored_scenario_opens_though_it_is_larger_than_one_may_be_written(tmp_path):
    stored = job().scenario
    text = dump_scenario(stored)
    note = "x" * limits.WRITTEN.bytes
    stored.training.options = {"note": note}
    (tmp_path / "s.toml").write_text(f"{text}\n[training.options]\nnote = '{note}'")
    assert load_scenario(tmp_path / "s.toml").model_dump() == stored.model_dump()
    (tmp_path / "s.toml").write_text(f"{text}\n[{LONG_KEY}]")
    assert "nested too deeply" in refusal(load_scenario, tmp_path / "s.toml")


def most(section, key):
    """The upper bound in a key's JSON schema."""
    field = section.model_json_schema()["properties"][key]
    return next(one[word] for one in field.get("anyOf", [field]) for word in one if "max" in word.lower())


def test_the_manuals_table_has_the_limits_of_the_code():
    network, training, run = scenario.Network, scenario.Training, scenario.Run
    due = {
        "A scenario": list(limits.WRITTEN),
        "The `scenario.toml`": list(limits.STORED),
        "Nesting": [limits.DEEPEST, values._MAX_DEPTH],
        "A number": [limits.MOST_DIGITS, limits.LONGEST_NUMBER, most(run, "seed").bit_length() - 1],
        "Faults, and": [limits.LONGEST_LIST],
        "Nodes that": [specs.MOST_TARGETS],
        "Faults of a run": [edits.MOST_FAULTS],
        "A table": [limits.MOST_TABLE_BYTES, limits.MOST_TABLE_LINES, limits.LONGEST_TABLE_LINE],
        "The silence": [limits.LONGEST_SILENCE_S],
        "An array": [interpretation._MOST_AXES, files._FREE_VALUES, files._VALUES_PER_BYTE],
        "Arrays": [files._FREE_ARRAYS, files._BYTES_PER_ARRAY, files._MOST_ARRAYS],
        "Its set-ups": [files.MOST_DROPS],
        "The cells": [8 * files._FREE_VALUES, 8 * files._VALUES_PER_BYTE],
        "Chunks": [hdf5._FREE_CHUNKS, hdf5._FREE_CHUNK_BYTES],
        "BSs": [most(network, "bs")],
        "Antennas": [most(network, "bs_antennas"), most(network, "ue_antennas")],
        "Pilot length": [most(training, "pilot_length")],
        "Iterations": [most(training, "iterations"), most(run, "drops"), most(scenario.Data, "symbols")],
        "Workers": [most(run, "workers")],
        "A sweep's": [grid.MOST_POINTS, scaling._MOST_REPEATS],
        "A scheme's file": [catalogue.MOST_BYTES, messages.MOST_PHASES],
        "A scheme's modules": [data_files.MOST_BYTES, data_files._MOST_FILES],
        "Scores": [most(scenario.Scoring, "extra"), scores.MOST_BYTES, score_files.MOST_NUMBERS],
        "Traces": [messages.MOST_TRACE_BYTES, traces.MOST_BYTES, traces._MOST_NAMES],
        "One message": [codec.MAX_FRAME_BYTES],
        "A Compose": [render._SCENARIO_BYTES, compose._MOST_OF_A_KIND, swarm._SECRET_BYTES],
    }
    section = (ROOT / "docs/scenarios.md").read_text().partition("\n## Limits\n")[2]
    shifts = {"": 0, "K": 10, "M": 20, "G": 30}
    stated = {
        next((name for name in due if what.startswith(name)), what): [
            int(digits.replace(",", "")) << shifts[unit]
            for digits, unit in re.findall(r"(\d[\d,]*)(?: ([KMG])iB)?", limit)
        ]
        for what, limit in re.findall(r"^\| (.*) \| (.*) \|$", section, re.MULTILINE)[1:]
    }
    assert stated == due
