"""The process that serves the live view: the page, and the four routes of its interface."""

import asyncio
import socket
from array import array
from base64 import b64encode
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path

import uvicorn
from jinja2 import StrictUndefined, Template
from msgspec import DecodeError, json
from msgspec.structs import replace
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp

from airbed.display import palette
from airbed.live import link
from airbed.live.guard import HEADERS, Guard, refusal
from airlink.host.system import set_process_name

_FILES = Path(__file__).with_name("web")
_STYLES = (_FILES.parents[1] / "report/page.css", _FILES / "live.css")
_SCRIPTS = tuple(_FILES / name for name in ("svg.js", "map.js", "timeline.js", "waits.js", "live.js"))
_UNBUFFERED = {"X-Accel-Buffering": "no"}  # else nginx holds events back until its buffer is full
LARGEST_BODY = 64 << 10
_BODY_S = 5.0
_ANSWER_S = 10.0
_BEAT_S = 10.0  # it keeps a tunnel or a proxy open while the run is paused; nginx waits for 60 s
_EXAMPLES = {
    link.NewFault: '{"spec": "kill:bs-3"}',
    link.Control: '{"action": "pause"}, step, resume or stop',
}
_LONGEST_LINE = 64 << 20
_FAREWELL_S = 1  # for the viewers to take their last event
_GONE = "The run's process has gone."
_OVER = link.Answer(409, "The run is over.")


def serve(
    listener: int,
    line: int,
    token: str,
    public_url: str | None,
    network: link.NetworkView,
    state: link.RunView,
) -> None:
    """It is given a listening socket and its line to the run, and ends with the run."""
    set_process_name("airbed-live")
    sockets = socket.socket(fileno=listener), socket.socket(fileno=line)
    asyncio.run(_serve(*sockets, token, public_url, network, state))


async def _serve(
    listener: socket.socket,
    line: socket.socket,
    token: str,
    public_url: str | None,
    network: link.NetworkView,
    state: link.RunView,
) -> None:
    reader, writer = await asyncio.open_connection(sock=line, limit=_LONGEST_LINE)
    relay = Relay(network, state, writer)
    config = uvicorn.Config(
        application(relay, token, public_url),
        http="h11",
        ws="none",
        lifespan="off",
        log_level="critical",  # any site can send bad requests, and a log of good ones would hold the token
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_FAREWELL_S,
    )
    server = uvicorn.Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    writer.write(link.READY)
    await relay.follow(reader)
    server.should_exit = True
    await serving


class Relay:
    """The server's copy of the run: its state and its history, and the way back for commands.

    A viewer has no queue. It reads the history from where it has got to, so one that stalls costs no memory.
    """

    def __init__(self, network: link.NetworkView, state: link.RunView, writer: asyncio.StreamWriter) -> None:
        self.network = network
        self.state = state
        self._writer = writer
        self._columns = [array("d") for _ in link.FIGURES[: 4 if network.uplink else 2]]
        self._changed = asyncio.Condition()
        self._unanswered: deque[asyncio.Future[link.Answer]] = deque()

    @property
    def scored(self) -> int:
        return len(self._columns[0])

    def history(self, first: int) -> dict[str, list[float]]:
        """Each rate's values from this iteration on."""
        columns = zip(link.FIGURES, self._columns, strict=False)
        return {name: column[first:].tolist() for name, column in columns}

    async def follow(self, reader: asyncio.StreamReader) -> None:
        """Until the run is over."""
        while not self.state.is_over:
            try:
                message = link.FROM_RUN.decode(await reader.readuntil())
            except (asyncio.IncompleteReadError, OSError):
                gone = replace(self.state, status=link.Status.FAILED, error=_GONE, paused=False, stalled=None)
                message = link.Update(gone, [])
            if isinstance(message, link.Answer):
                self._unanswered.popleft().set_result(message)
                continue
            for point in message.points:
                for column, value in zip(self._columns, point, strict=True):
                    column.append(value)
            self.state = message.state
            async with self._changed:
                self._changed.notify_all()
        while self._unanswered:
            self._unanswered.popleft().set_result(_OVER)

    async def until(self, holds: Callable[[], bool], wait_s: float) -> bool:
        """Whether that holds of the state within this time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s), self._changed:
                await self._changed.wait_for(holds)
        return holds()

    async def send(self, command: link.NewFault | link.Control, wait_s: float) -> link.Answer:
        if self.state.is_over:
            return _OVER
        answer: asyncio.Future[link.Answer] = asyncio.get_running_loop().create_future()
        self._unanswered.append(answer)
        self._writer.write(link.line(command))
        try:
            return await asyncio.wait_for(asyncio.shield(answer), wait_s)
        except TimeoutError:
            return link.Answer(504, f"The run has not answered in {wait_s:g} s. It may yet do this.")


def application(relay: Relay, token: str, public_url: str | None) -> ASGIApp:
    page, policy = build_page()

    async def show_page(request: Request) -> Response:
        return HTMLResponse(page, headers=HEADERS | {"Content-Security-Policy": policy})

    async def state(request: Request) -> Response:
        return _json(relay.state)

    async def events(request: Request) -> Response:
        return StreamingResponse(
            _events(relay), headers=HEADERS | _UNBUFFERED, media_type="text/event-stream"
        )

    routes = [
        Route("/", show_page),
        Route("/api/state", state),
        Route("/api/events", events),
        Route("/api/faults", partial(_command, relay, link.NewFault), methods=["POST"]),
        Route("/api/control", partial(_command, relay, link.Control), methods=["POST"]),
    ]
    return Guard(Starlette(routes=routes), [route.path for route in routes], token, public_url)


def _json(value: object) -> Response:
    return Response(json.encode(value), headers=HEADERS, media_type="application/json")


async def _events(relay: Relay) -> AsyncIterator[bytes]:
    """Each connection begins with the whole history. A slow viewer gets fewer events, and every iteration."""
    sent = 0
    shown: link.RunView | None = None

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


def build_page() -> tuple[str, str]:
    """The page, and the content security policy that lets only its own style and script in.

    It has the report's style, is the same for every run, and fetches nothing.
    """
    style, script = ("".join(path.read_text("utf-8") for path in paths) for paths in (_STYLES, _SCRIPTS))
    template = Template((_FILES / "live.html.j2").read_text("utf-8"), undefined=StrictUndefined)
    page = template.render(style=style, script=script, shades=palette.RATE_SHADES, uplink=palette.UPLINK)
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return page, policy


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
