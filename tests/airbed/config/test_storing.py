"""Any value or path that a run accepts comes back whole, and any other is refused before a folder is made."""

import html
import json
import os
import re
import subprocess
import tempfile
from contextlib import chdir
from datetime import UTC, datetime, time, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

import airbed
from airbed.api import _from_plain, _plain
from airbed.config.scenario_io import dump_scenario, load_scenario, parse_settings, setting, toml_value
from airbed.deploy import render
from airbed.report import write_report
from airbed.running.batches import Task, run_task
from airbed.studies.sweeps.grid import build_grid, parse_axis
from airbed.studies.sweeps.points import Kept, Point, StudyFolder
from airlink.errors import BadInput
from airlink.host.child import _dumps
from airlink.values import from_plain, to_plain
from tests.support import airbed as command
from tests.support import run_into

ODD = "\n\r\t\b\f\x1a\x1b\x7f\x85\xa0\u2028\u3000\ufeff\\\"'#$<&=.,[{ ntu0é波😀"
NAMES = st.text(ODD + "\udcff", min_size=1, max_size=5).map(lambda name: f"x{name}")
UNICODE = st.text(ODD + "\0", max_size=6) | st.text(max_size=4)
TEXTS = UNICODE | st.text(ODD + "\udcff\ud800", max_size=6)
ZONES = st.sampled_from([None, UTC, timezone(timedelta(hours=5, minutes=30)), timezone(timedelta(seconds=1))])
PLAIN = st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.dates()


def nested(leaves, keys):
    return st.recursive(
        leaves,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
        max_leaves=6,
    )


GOOD = nested(PLAIN | UNICODE | st.times() | st.datetimes(timezones=st.just(UTC)), UNICODE)
ANY = nested(
    PLAIN
    | TEXTS
    | st.integers(-(2**70), 2**70)
    | st.sampled_from([None, 2**64, 10**400])
    | st.times(timezones=ZONES)
    | st.datetimes(timezones=ZONES),
    TEXTS | st.sampled_from(["$date", "$float", "$table", "options", ""]),
)
AWKWARD = {"a\nb": ["\r\n", "\ufeff", "C:\\new", "\0"], "": {"a.b": [{"at": datetime(2020, 1, 2, 3, 4)}]}}
SCHEME = """
from nodes.scheme import DL, BaseStation, Scheme
SCHEME = Scheme(name="noted", bs=BaseStation, iteration=(DL,), options={"note": "", "table": {}})
"""
TINY = {"bs": 2, "ues": 2, "iterations": 1}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("storing")
    (folder / "noted.py").write_text(SCHEME)
    return folder


def canonical(value):
    """Text that is equal for equal values, with NaN among them."""
    return json.dumps(to_plain(value), sort_keys=True)


def stored_and_read(scenario, folder):
    (folder / "scenario.toml").write_bytes(dump_scenario(scenario).encode())
    return load_scenario(folder / "scenario.toml")


def as_the_shell_reads(line):
    words = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}".encode()], capture_output=True, check=True)
    return [os.fsdecode(word) for word in words.stdout.split(b"\0")[:-1]]


@given(GOOD)
@example(AWKWARD)
@settings(max_examples=40)
def test_an_option_that_toml_has_comes_back_from_a_file_an_argument_and_a_compose_file(scratch, value):
    scenario = load_scenario(None, {"training.options.x": value})
    assert canonical(stored_and_read(scenario, scratch).training.options["x"]) == canonical(value)
    in_compose = yaml.safe_load(render.dump("", {"command": [f"x={toml_value(value)}"]}))["command"][0]
    assert canonical(parse_settings([in_compose.replace("$$", "$")])["x"]) == canonical(value)
    assert canonical(parse_axis(f"x={toml_value(value)}").values) == canonical([value])


@given(ANY)
@example({"$date": "2020-01-02"})
@example([2**63 + 1])
@example("\ud800\udcff")
@settings(max_examples=100)
def test_any_option_from_python_is_refused_or_comes_back_whole(scratch, value):
    try:
        sent = _from_plain(json.loads(_dumps(_plain("x", [value]))))
        scenario = load_scenario(None, {"training.options.x": sent})
    except BadInput:
        return
    (back,) = stored_and_read(scenario, scratch).training.options["x"]
    assert canonical(back) == canonical(value)
    np.testing.assert_equal(from_plain(to_plain(back)), value)


@pytest.mark.parametrize(
    ("key", "value", "why"),
    [
        ("training.options.x", "\udcff", "not UTF-8"),
        ("training.options.x", {"\udcff": 1}, "not UTF-8"),
        ("training.options.x", 2**63 + 1, "rounded"),
        ("training.options.x", [10**400], "too large"),
        ("training.options.x", time(1, tzinfo=UTC), "offset"),
        ("training.options.x", json.loads("[" * 40 + "]" * 40), "nested too deeply"),
        ("channel.variable", "\udcff", "not UTF-8"),
        ("fault", ["kill:bs-0@1\udcff"], "not UTF-8"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_refusal_names_the_key_and_the_reason(key, value, why):
    with pytest.raises(BadInput, match=f"{key} .*{why}"):
        load_scenario(None, {key: value})


@pytest.mark.parametrize(
    "text",
    ["x = " + "[" * 1000 + "]" * 1000, f"[training.options.x{'.a' * 1000}]", "[run]\nseed = " + "9" * 5000],
    ids=["lists", "tables", "digits"],
)
def test_a_file_past_the_parsers_limits_is_refused(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(BadInput, match=r"nested too deeply|too many digits"):
        load_scenario(tmp_path / "s.toml")


@given(
    st.sampled_from(["variable", "imag_variable", "axes", "preset"]).map("channel.{}".format)
    | st.sampled_from(["run.air_address", "run.backend"]),
    UNICODE,
)
@settings(max_examples=40)
def test_a_text_key_a_fault_and_an_axis_name_come_back(scratch, key, text):
    scenario = load_scenario(
        None, parse_settings([setting(key, text)]) | {"channel.index": {text: 1}}, [text]
    )
    back = stored_and_read(scenario, scratch)
    section, name = key.split(".")
    assert getattr(getattr(back, section), name) == text
    assert back.channel.index == {text: 1}
    assert back.fault == [text]


@given(st.sampled_from(["channel.file", "channel.setups", "run.scheduler"]), NAMES, NAMES)
@example("channel.file", "new\nfolder", "h.npy")
@settings(max_examples=40)
def test_a_path_is_refused_or_comes_back_also_when_its_file_has_gone(scratch, key, folder, name):
    with tempfile.TemporaryDirectory(dir=scratch) as root:
        (file := Path(root, folder, name)).parent.mkdir()
        file.touch()
        with chdir(file.parent):
            if "\udcff" in str(file):
                with pytest.raises(BadInput, match="not UTF-8"):
                    load_scenario(None, {key: name})
                return
            scenario = load_scenario(None, {key: name})
    section, name = key.split(".")
    assert getattr(getattr(stored_and_read(scenario, scratch), section), name) == str(file)


@given(NAMES, st.text("\n\r\t\x1c\x85\u3000 ", max_size=2))
@example("x\r\ufeff'\\", "\n")
@example("x\udcff", "")
@settings(max_examples=8)
def test_a_run_is_refused_with_no_folder_or_its_report_shows_commands_that_name_it(scratch, name, space):
    folder = Path(tempfile.mkdtemp(dir=scratch), name)
    fault = f"drop:bs-0@1,p=0.5{space}"
    try:
        run_into(folder, faults=[fault], **TINY)
    except BadInput:
        assert not folder.exists()
        return
    assert airbed.load(folder).scenario.fault == [fault]
    shown = re.search(r'repeat">(.*?)</pre>', write_report(folder).read_text(), re.S)[1]
    assert as_the_shell_reads(html.unescape(shown)) == ["airbed", "run", str(folder / "scenario.toml")]


def test_a_study_finds_its_point_by_the_options_that_it_stored(scratch, tmp_path):
    axis = parse_axis(f"training.options.table={toml_value(AWKWARD)}")
    tiny = {"run.seed": 1, "run.drops": 1, "network.bs": 4, "training.iterations": 1}
    (one,) = build_grid(None, tiny, [], [str(scratch / "noted.py")], [axis])
    point = Point.of(one.name, one.scenario)
    assert from_plain(json.loads(point.settings)["scenario"]["training"]["options"])["table"] == AWKWARD
    with StudyFolder(tmp_path, 1, []) as folder:
        folder.keep(point, Kept.of(point.job.plan, run_task(Task(point.job.plan, (range(1),))).parts))
        assert len(folder.load(point)) == 1


@pytest.mark.system
def test_awkward_values_in_an_awkward_folder_are_audited_exported_repeated_and_swept(scratch, tmp_path):
    out = tmp_path / "a\nb\xa0c"
    options = {"note": "a\nb", "table": AWKWARD | {"limit": [float("inf")]}}
    common = {"scheme": scratch / "noted.py", "backend": "memory", **TINY}
    result = airbed.run(settings={"training.options": options}, audit=True, out=out, **common)
    assert result.audit["passed"]
    assert canonical(result.scenario.training.options) == canonical(options)
    assert canonical(from_plain(result.summary["options"])) == canonical(options)
    assert (out / "report.html").exists()
    assert result.to_mat(tmp_path / "x.mat").exists()
    np.testing.assert_array_equal(airbed.run(result.scenario, out=tmp_path / "again").rates, result.rates)
    sweep = "sweep", out / "scenario.toml", '--vary=training.options.note="a\\nb","\\u0000$\\\\"'
    assert "0 already done" in command(*sweep, cwd=tmp_path).stderr
    assert "2 already done" in command(*sweep, cwd=tmp_path).stderr
