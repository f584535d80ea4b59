"""The public address: how it is read, and what the guard then admits. test_page.py has a real proxy."""

import asyncio
import json
from urllib.parse import unquote

import pytest
from starlette.responses import JSONResponse

from airbed.config.request import LIVE_PORT, live_of
from airbed.live.guard import Guard
from airlink.errors import BadInput

HUB = "https://hub.example.org/user/ada/proxy/8750/"
TOKEN = "5" * 32


def ask(target="/", public_url=HUB, **headers):
    """The status, and the route that the request has reached or the sentence that has refused it."""
    path, _, query = target.partition("?")
    headers = {"host": "127.0.0.1:8750", "airbed_token": TOKEN} | headers
    sent = [(name.replace("_", "-").encode(), value.encode()) for name, value in headers.items()]
    scope = {"type": "http", "path": unquote(path), "query_string": query.encode(), "headers": sent}
    answer = {}

    async def routes(scope, receive, send):
        await JSONResponse({"route": scope["path"]})(scope, receive, send)

    async def send(message):
        answer.update(message)

    asyncio.run(Guard(routes, ("/", "/api/state"), TOKEN, public_url)(scope, None, send))
    return answer["status"], *json.loads(answer["body"]).values()


@pytest.mark.parametrize(
    ("given", "written"),
    [
        (HUB, HUB),
        ("HTTPS://Hub.Example.org:443//user/ada/proxy/8750", HUB),
        ("http://lab:80", "http://lab/"),
        ("http://lab:443/a/../live", "http://lab:443/live/"),
        ("http://[0::1]:81/live", "http://[::1]:81/live/"),
        ("https://bücher.example/user/zoë@uni", "https://xn--bcher-kva.example/user/zo%C3%AB@uni/"),
    ],
)
def test_the_address_is_written_as_a_browser_would(given, written):
    assert live_of(True, 0, None, given).public_url == written


@pytest.mark.parametrize(
    "given",
    [
        *("", "lab/live", "/live", "ftp://lab/", "https:///live", "https://*.lab/", "http://[::1/"),
        *("http://lab:0/", "http://lab:70000/", "http://lab:port/", "http://ada:secret@lab/"),
        *(
            "http://lab/?token=secret",
            "http://lab/#top",
            "http://lab/a b",
            "http://lab/\x1b[2J",
            "http://lab/\n",
        ),
    ],
)
def test_a_bad_address_is_refused_and_not_repeated(given):
    with pytest.raises(BadInput, match="--public-url is") as refusal:
        live_of(True, None, None, given)
    assert "secret" not in str(refusal.value)


def test_behind_a_proxy_no_other_port_stands_in_for_a_taken_one():
    assert live_of(True, None, None, HUB).port == LIVE_PORT


@pytest.mark.parametrize(
    ("prefix", "path", "route"),
    [
        ("/live/", "/", "/"),
        ("/live/", "/live", "/"),
        ("/live/", "/live/", "/"),
        ("/live/", "/api/state", "/api/state"),
        ("/live/", "//api/state", "/api/state"),
        ("/live/", "/live/api/state/", "/api/state"),
        ("/api/", "/api/state", "/api/state"),
        ("/api/", "/api/api/state", "/api/state"),
        ("/user/ada%40uni/", "/user/ada@uni/api/state", "/api/state"),
    ],
)
def test_the_prefix_may_be_stripped_or_passed_on(prefix, path, route):
    assert ask(path, f"https://lab{prefix}") == (200, route)


def test_another_prefix_gets_the_remedy():
    status, sentence = ask("/user/bob/proxy/8750/")
    assert status == 404
    assert "--public-url" in sentence


@pytest.mark.parametrize("host", ["127.0.0.1:8750", "hub.example.org", "HUB.example.org:443"])
@pytest.mark.parametrize("origin", ["https://hub.example.org", "https://hub.example.org:443"])
def test_the_host_may_be_rewritten_or_passed_on(host, origin):
    assert ask(host=host, origin=origin) == (200, "/")
    assert ask(host=host, origin=origin, airbed_token="")[0] == 401


def test_a_proxy_may_drop_the_port_from_the_host_but_the_origin_needs_it():
    assert ask("/", "https://lab:8443/", host="lab", origin="https://lab:8443")[0] == 200
    assert ask("/", "https://lab:8443/", host="lab", origin="https://lab")[0] == 403


@pytest.mark.parametrize(
    "headers",
    [
        {"host": "other.example"},
        {"host": "hub.example.org.other.example"},
        {"host": "other.example", "x_forwarded_host": "hub.example.org"},
        {"origin": "https://other.example", "x_forwarded_host": "other.example"},
        {"host": "hub.example.org", "origin": "http://hub.example.org", "x_forwarded_proto": "http"},
        {"host": "hub.example.org:8443", "origin": "https://hub.example.org:8443"},
        {"host": "hub.example.org", "origin": "https://hub.example.org:80"},
        {"host": "hub.example.org", "origin": "null"},
        {"host": "hub.example.org", "public_url": None},
        {"origin": "https://hub.example.org", "public_url": None},
    ],
    ids=str,
)
def test_any_other_host_or_origin_gets_the_remedy_and_no_name(headers):
    status, sentence = ask(**headers)
    assert status == 403
    assert "--public-url" in sentence
    assert "example" not in sentence


def test_a_proxys_own_login_does_not_hide_the_token():
    assert ask("/?token=jupyters", authorization="Bearer jupyters")[0] == 200
    assert ask(f"/?token={TOKEN}", authorization="Bearer jupyters", airbed_token="")[0] == 200
    assert ask("/?token=jupyters", authorization="Bearer jupyters", airbed_token="")[0] == 401
