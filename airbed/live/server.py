"""The process that serves the live view. It is given a listening socket and its line to the run."""

import asyncio
import socket
import sys

import uvicorn
from msgspec import json

from airbed.live import link
from airbed.live.guard import Guard
from airbed.live.relay import Relay
from airbed.live.routes import application
from airlink.host.system import set_process_name

_LONGEST_LINE = 64 << 20
_FAREWELL_S = 1  # for the viewers to take their last event


async def serve(listener: socket.socket, line: socket.socket) -> None:
    """It ends with the run, or with the run's process."""
    reader, writer = await asyncio.open_connection(sock=line, limit=_LONGEST_LINE)
    if not (first := await reader.readline()).endswith(b"\n"):
        return
    opening = json.decode(first, type=link.Opening)
    relay = Relay(opening, writer)
    config = uvicorn.Config(
        Guard(application(relay), opening.token),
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


if __name__ == "__main__":
    set_process_name("airbed-live")
    asyncio.run(serve(*(socket.socket(fileno=int(number)) for number in sys.argv[1:])))
