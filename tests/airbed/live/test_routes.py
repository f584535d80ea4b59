"""The routes of one run on the memory back end, and the runs that --live refuses."""

import socket

import pytest

from airbed.config.request import Request, live_of
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle
from airlink.errors import BadInput
from tests.live_rig import TINY, live, read_events
from tests.support import finish

pytestmark = pytest.mark.xdist_group("routes")
ROUTES = {"/": None, "/api/state": None, "/api/events": None, "/api/faults": {"spec": "kill:bs-0"}}
ROUTES |= {"/api/control": {"action": "stop"}}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with live(*TINY, "--backend=memory", "--pace=50", cwd=tmp_path_factory.mktemp("routes")) as view:
        view.reach(0)
        yield view
        view.control("stop")
        finish(view.process)


@pytest.fixture
def view(running):
    """After each test, the run must go on with no fault."""
    yield running
    assert running.reach(running.control("resume")["iteration"] + 1)["faults"] == []


@pytest.mark.parametrize(
    ("status", "headers"),
    [
        (401, {"Authorization": None}),
        (401, {"Authorization": "Bearer " + "0" * 32}),
        (401, {"Authorization": "Bearer é"}),
        (403, {"Host": "rebound.example"}),
        (403, {"Host": "127.0.0.1.rebound.example"}),
        (403, {"Origin": "http://other.example"}),
        (403, {"Origin": "http://127.0.0.1:1"}),
        (403, {"Origin": "null"}),
    ],
)
def test_every_route_needs_the_token_and_its_own_host_and_origin(view, status, headers):
    for route, body in ROUTES.items():
        assert view.ask(route, body, status, **headers)["error"].endswith(".")


def test_a_tunnel_may_give_it_another_port_and_the_address_carries_the_token(view):
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000", "Authorization": None}
    assert len(view.ask(f"/api/state?token={view.token}", **tunnel)["nodes"]) == 7
    with view.open("/") as page:
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        assert view.token not in page.read().decode()


@pytest.mark.parametrize(
    ("route", "body", "status", "words"),
    [
        ("faults", {"spec": "kill:bs-9"}, 400, "no node 'bs-9'"),
        ("faults", {"spec": "kill:bs-0@0"}, 400, "at the earliest"),
        ("faults", {"spec": 7}, 400, "kill:bs-3"),
        ("faults", b'{"spec": "\xff"}', 400, "JSON"),
        ("faults", b"[" * 50_000, 400, "JSON"),
        ("control", {"action": "rewind"}, 400, "resume"),
        ("control", b"", 400, "JSON"),
        ("faults", b" " * (20 << 20), 413, "64 KiB"),
        ("control", (b" " * 4096,) * 100 + (b'{"action": "stop"}',), 413, "64 KiB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_body_gets_a_sentence(view, route, body, status, words):
    assert words in view.ask(f"/api/{route}", body, status)["error"]


def test_a_pause_holds_and_a_step_is_one_iteration(view):
    held = view.control("pause")
    assert held["paused"] and held["status"] == "paused" and held["iterations"] == 10_000
    stepped = view.control("step")
    assert (stepped["iteration"], stepped["status"]) == (held["iteration"] + 1, "paused")
    assert view.state() == stepped
    rates = [node["rate"] for name, node in stepped["nodes"].items() if name.startswith("ue")]
    assert (sum(rates), min(rates)) == pytest.approx((stepped["sum_rate"], stepped["weakest_ue_rate"]))


def test_each_connection_gets_the_whole_history_and_then_the_rest(view):
    view.reach(10)
    with view.open("/api/events") as response:
        events = read_events(response)
        first, second = next(events), next(events)
    assert response.headers["X-Accel-Buffering"] == "no"
    assert first["network"]["nodes"][-1] == "ue-2" and len(first["network"]["positions"]) == 7
    assert first["first"] == 0 and second["first"] == len(first["history"]["sum_rate"]) > 10
    assert first["history"]["sum_rate"][-1] == first["state"]["sum_rate"]


def test_it_listens_on_one_address_of_loopback(view):
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", view.port), 5)


@pytest.mark.parametrize(
    ("sets", "flags", "asked", "words"),
    [
        ({"run.drops": 2}, {}, {}, "shows one drop"),
        ({"channel.realisations": 4}, {}, {}, "shows one drop"),
        ({"run.backend": "dask"}, {}, {}, "--backend cluster or memory"),
        ({"training.tolerance": 0.1}, {}, {}, "training.tolerance"),
        ({}, {}, {"fair": True}, "cannot be fair"),
        ({}, {}, {"resume": "run"}, "cannot be resumed"),
        ({}, {"port": 70_000}, {}, "--port is a number"),
        ({}, {"pace": -1.0}, {}, "--pace is a number"),
        ({}, {"pace": float("nan")}, {}, "--pace is a number"),
        ({}, {"live": False, "pace": 5.0}, {}, "Add --live"),
        ({}, {"live": False, "port": None, "public_url": "https://lab/"}, {}, "Add --live"),
    ],
)
def test_what_it_cannot_show_is_refused_before_anything_starts(tmp_path, sets, flags, asked, words):
    with pytest.raises(BadInput, match=words):
        live = live_of(**{"live": True, "port": 0, "pace": None} | flags)
        lifecycle.run(load_scenario(None, sets), Request(out=tmp_path / "run", live=live, **asked))
    assert not (tmp_path / "run").exists()


def test_a_port_in_use_gets_a_sentence(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BadInput, match="it is in use"):
        live = live_of(True, taken.getsockname()[1], None)
        lifecycle.run(load_scenario(), Request(out=tmp_path / "run", live=live))
    assert not (tmp_path / "run").exists()
