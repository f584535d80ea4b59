"""The page, and the four routes of its interface."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

from msgspec import DecodeError, json
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response, StreamingResponse
from starlette.routing import Route

from airbed.live import link
from airbed.live.guard import HEADERS, refusal
from airbed.live.page import build_page
from airbed.live.relay import Relay

LARGEST_BODY = 64 << 10
_BODY_S = 5.0
_ANSWER_S = 10.0
_BEAT_S = 10.0  # it keeps a tunnel open while the run is paused
_EXAMPLES = {
    link.NewFault: '{"spec": "kill:bs-3"}',
    link.Control: '{"action": "pause"}, step, resume or stop',
}


def application(relay: Relay) -> Starlette:
    page, policy = build_page()

    async def show_page(request: Request) -> Response:
        return HTMLResponse(page, headers=HEADERS | {"Content-Security-Policy": policy})

    async def state(request: Request) -> Response:
        return _json(relay.state)

    async def events(request: Request) -> Response:
        return StreamingResponse(_events(relay), headers=HEADERS, media_type="text/event-stream")

    return Starlette(
        routes=[
            Route("/", show_page),
            Route("/api/state", state),
            Route("/api/events", events),
            Route("/api/faults", partial(_command, relay, link.NewFault), methods=["POST"]),
            Route("/api/control", partial(_command, relay, link.Control), methods=["POST"]),
        ]
    )


def _json(value: object) -> Response:
    return Response(json.encode(value), headers=HEADERS, media_type="application/json")


async def _events(relay: Relay) -> AsyncIterator[bytes]:
    """Each connection begins with the whole history. A slow viewer gets fewer events, and every iteration."""
    sent = 0
    shown: link.State | None = None

    def has_news() -> bool:
        return relay.state is not shown

    while not (shown and shown.is_over):
        if not await relay.until(has_news, _BEAT_S):
            yield b":\n\n"
            continue
        event = {"state": relay.state, "first": sent, "history": relay.history(sent)}
        if shown is None:
            event["network"] = relay.network
        shown = relay.state
        sent = relay.scored
        yield b"retry: 1000\ndata: " + json.encode(event) + b"\n\n"


async def _command(relay: Relay, kind: type[link.NewFault | link.Control], request: Request) -> Response:
    body = await _body(request)
    if isinstance(body, Response):
        return body
    try:
        command = json.decode(body, type=kind)
    except (DecodeError, UnicodeError, RecursionError):
        return refusal(400, f"The body should be JSON, such as {_EXAMPLES[kind]}.")
    answer = await relay.send(command, _ANSWER_S)
    if answer.error:
        return refusal(answer.status, answer.error)
    if isinstance(command, link.NewFault):
        return _json({"spec": answer.spec, "warning": answer.warning})
    await relay.until(lambda: relay.state.status is not link.Status.PAUSING, _ANSWER_S)
    return _json(relay.state)


async def _body(request: Request) -> bytes | Response:
    """What is over the limit is read and thrown away. Its sender might not get the refusal otherwise."""
    body = b""
    whole = False
    with suppress(TimeoutError, ClientDisconnect):
        async with asyncio.timeout(_BODY_S):
            async for chunk in request.stream():
                body += chunk if len(body) <= LARGEST_BODY else b""
        whole = True
    declared = int(request.headers.get("content-length", 0))
    if max(len(body), declared) > LARGEST_BODY:
        return refusal(413, f"A body may have {LARGEST_BODY >> 10} KiB at most.")
    return body if whole else refusal(408, f"The body has not come within {_BODY_S:g} s.")
