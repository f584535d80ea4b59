"""The trace for Perfetto."""

import json
import shutil
from collections import Counter, defaultdict

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

import airbed
from airbed.results import trace
from airbed.results.reading import read_times
from airbed.results.trace import Span, nested
from airlink.wire import times as wire
from airlink.wire.times import Hold, Trip
from tests.perfetto_rig import perfetto, query
from tests.support import BESIDE_NO_DOCKER, ROOT, command, run_into, summary

NODES = ["bs-0", "bs-1", "bs-2", "bs-3", "ue-0", "ue-1", "ue-2"]
FAULTS = ["delay:bs-1@2-4,ms=20", "drop:ue-1@3-6,p=0.5", "pause:bs-3@5,ms=200"]
PARTS = {
    "in the scheme's code": "compute_ms",
    "on the wire, both ways": "wire_ms",
    "held by a fault": "held_ms",
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trace") / "run"
    run_into(folder, faults=FAULTS, backend="processes", workers=None)
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def tracks_in(path):
    """By group and name: the name, start and end of each event."""
    events = json.loads(path.read_text())["traceEvents"]
    groups = {one["pid"]: one["args"]["name"] for one in events if one["name"] == "process_name"}
    names = {one["tid"]: one["args"]["name"] for one in events if one["name"] == "thread_name"}
    tracks = defaultdict(list)
    for one in events:
        if one["ph"] == "X":
            track = groups[one["pid"]], names[one["tid"]]
            tracks[track].append((one["name"], one["ts"], one["ts"] + one["dur"]))
    for spans in tracks.values():
        assert_nested(spans)
    return tracks


def assert_nested(spans):
    ends = []
    latest = 0
    for _, start, end in spans:
        ends = [one for one in ends if one > start]
        assert latest <= start < end <= min(ends, default=end)
        latest = start
        ends.append(end)


def totals(spans):
    us = Counter()
    for name, start, end in spans:
        us[name] += end - start
    return +us


def make_awkward(run):
    """It adds a reply from before the run's first phase, and holds that overlap trips and each other."""
    times = read_times(run)
    first = times.phases[0]
    first.trips.append(Trip("bs-0", -first.start_us - 5000, first.start_us + 9000, 1000, 6000))
    first.trips.append(Trip("ue-2", 10, 700, 0, 700))
    for phase in times.phases[3:6]:
        phase.holds += [Hold(trip.node, trip.start_us + 1, 2 * phase.us) for trip in phase.trips]
    (run / "times.json").write_bytes(msgspec.json.encode(times))


def test_the_tracks_hold_the_times_of_the_summary(run):
    done = command("export", run, "trace.json", cwd=run.parent)
    assert (done.stdout, done.stderr) == ("trace.json\n", "")
    tracks = tracks_in(run.parent / "trace.json")
    timing = summary(run)["timing"]
    (host,) = timing["hosts"]
    assert list(tracks) == [("Airbed", "orchestrator"), ("Airbed", "air"), *((host, node) for node in NODES)]
    for node in NODES:
        us = totals(tracks[host, node])
        for name, key in PARTS.items():
            assert us[name] / 1000 == pytest.approx(timing["nodes"][node][key], abs=0.05)
    assert totals(tracks[host, "bs-1"])["held by a fault"] > 0
    air = totals(tracks["Airbed", "air"])
    assert air.keys() == {*timing["phases"], "sending orders", "summing and scoring"}
    for name, phase in timing["phases"].items():
        assert air[name] / 1000 == pytest.approx(phase["total_ms"])


def test_a_fault_lasts_for_its_iterations(run):
    spans = tracks_in(airbed.load(run).to_trace(run / "trace.json"))["Airbed", "orchestrator"]
    iterations = [span for span in spans if span[0] not in FAULTS]
    assert [name for name, *_ in iterations] == [f"iteration {number}" for number in range(9)]
    for spec, (first, last) in zip(FAULTS, [(2, 4), (3, 6), (5, 5)], strict=True):
        assert totals(spans)[spec] == iterations[last][2] - iterations[first][1]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 20)), max_size=12))
def test_spans_are_nested_and_lose_no_time(times):
    spans = [Span(str(number), "", start, start + us, {}) for number, (start, us) in enumerate(times)]
    pieces = [(one.name, one.start, one.end) for one in nested(spans)]
    assert_nested(pieces)
    for one in spans:
        covered = [moment for name, start, end in pieces if name == one.name for moment in range(start, end)]
        assert covered == list(range(one.start, one.end))


def test_a_reply_from_before_the_first_phase_moves_all_tracks(run):
    make_awkward(run)
    tracks = {
        name: spans for (_, name), spans in tracks_in(airbed.load(run).to_trace(run / "t.json")).items()
    }
    assert tracks["bs-0"][0] == ("in the scheme's code", 0, 1000)
    assert tracks["air"][0][1] == 5000 + read_times(run).phases[0].start_us
    assert totals(tracks["ue-2"])["in its code or on the wire"] == 700


def test_a_long_run_is_said_to_be_a_sample(tmp_path, monkeypatch):
    for module in (wire, trace):
        monkeypatch.setattr(module, "MOST_SPANS", 400)
    run_into(tmp_path / "run", iterations=100)
    assert "The trace is a sample" in command("export", "run", "trace.json", cwd=tmp_path).stderr
    tracks = tracks_in(tmp_path / "trace.json")
    assert sum(map(len, tracks.values())) < 3 * 400
    spans = tracks["Airbed", "orchestrator"]
    whole = [name for name, *_ in spans].index("only the slowest phases are kept here")
    assert whole > 10
    assert [name for name, *_ in spans[:whole]] == [f"iteration {number}" for number in range(whole)]
    assert sum(name == "ul2" and end <= spans[whole][1] for name, _, end in tracks["Airbed", "air"]) == whole


def test_each_batch_has_its_iterations_and_faults(tmp_path):
    run_into(tmp_path / "run", faults=["kill:bs-0@1"], iterations=2, drops=2, batch=1)
    assert command("export", "run", "trace.json", cwd=tmp_path).stderr == ""
    names = [name for name, *_ in tracks_in(tmp_path / "trace.json")["Airbed", "orchestrator"]]
    assert names == 2 * ["iteration 0", "kill:bs-0@1", "iteration 1", "iteration 2"]


def test_it_overwrites_only_an_earlier_trace(run):
    mine = run.parent / "mine.json"
    for text in ('{"traceEvents": []}', "no JSON"):
        mine.write_text(text)
        assert "--force" in command("export", run, mine, status=2).stderr
        assert mine.read_text() == text
    command("export", run, mine, "--force")
    command("export", run, mine)
    assert tracks_in(mine)


@pytest.mark.parametrize("name", ["times", "summary", "origin", "audit", "containers", "scheme.files/data"])
def test_not_even_force_takes_a_name_of_the_run(run, name):
    before = {path: path.read_bytes() for path in run.rglob("*.json")}
    (run.parent / "latest").symlink_to(run)
    done = command("export", run, f"latest/{name}.json", "--force", cwd=run.parent, status=2)
    assert "belongs to the run" in done.stderr
    assert {path: path.read_bytes() for path in run.rglob("*.json")} == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:500],
        lambda text: "[]",
        lambda text: '{"format": 1}',
        lambda text: text.replace('"us":', '"us":-'),
        lambda text: text.replace('["bs-1"', '["bs-9"'),
        lambda text: text.replace('["bs-1"', "[1"),
    ],
)
def test_damaged_times_get_a_sentence(run, damage):
    path = run / "times.json"
    path.write_text(damage(path.read_text()))
    assert "times.json is damaged." in command("export", run, run / "trace.json", status=2).stderr
    assert not (run / "trace.json").exists()


def test_a_run_of_an_earlier_release_gets_the_remedy(tmp_path):
    old = ROOT / "tests/stored/format-1/finished"
    done = command("export", old, tmp_path / "trace.json", status=2)
    assert f"airbed run {old / 'scenario.toml'}" in done.stderr


@pytest.mark.system
@BESIDE_NO_DOCKER
def test_perfetto_reads_every_event(run):
    make_awkward(run)
    path = airbed.load(run).to_trace(run / "trace.json")
    with perfetto(path) as page:
        troubles = query(page, "select name from stats where value > 0 and severity != 'info'")
        slices = query(
            page,
            """select process.name as host, thread.name as node, slice.name, ts / 1000, (ts + dur) / 1000
            from slice join thread_track on track_id = thread_track.id
            join thread using (utid) join process using (upid)""",
        )
    assert troubles == []
    assert sorted(slices) == sorted((*key, *one) for key, spans in tracks_in(path).items() for one in spans)
