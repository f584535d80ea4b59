"""Who may use the live view's routes, and under which address.

Any site that is open in the user's browser can send requests to a port on localhost, also under a host name
of its own. So a request needs a known `Host`, no other `Origin` than the page's, and the token. A proxy's
address is known only from `--public-url`, as anybody can send an `X-Forwarded-*` header. No refusal repeats
what was sent, or gives that address away.
"""

import re
import secrets
from collections.abc import Collection
from urllib.parse import unquote, urlsplit

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

# The page's address has the token, so a Referer gets no more than its origin.
HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "strict-origin",
}
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_OTHER_HOST = (
    "The live view answers only as 127.0.0.1, localhost or the host of its --public-url. Behind a proxy, "
    "start the run with --public-url and the address of this page, and have the proxy pass on its Host."
)
_OTHER_ORIGIN = (
    "The live view takes no request from another site. Behind a proxy, start the run with --public-url and "
    "the address of this page."
)
_NO_TOKEN = "This needs the run's token. Open the whole address that the run has printed."


def refusal(status: int, sentence: str) -> JSONResponse:
    challenge = {"WWW-Authenticate": 'Bearer realm="airbed"'} if status == 401 else {}
    return JSONResponse({"error": sentence}, status, HEADERS | challenge)


class Guard:
    """It hands `app` the requests that it admits, each with one of `routes` as its path."""

    def __init__(self, app: ASGIApp, routes: Collection[str], token: str, public_url: str | None) -> None:
        self._app = app
        self._routes = routes
        self._token = token.encode()
        self._hosts = set(_LOOPBACK)
        self._origins: set[str] = set()
        self._prefix = ""
        if public_url:
            public = urlsplit(public_url)
            self._hosts.add(_without_port(public.netloc))
            self._origins.add(f"{public.scheme}://{public.netloc}")
            self._prefix = unquote(public.path).rstrip("/")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = self._route(scope["path"])
        app = self._objection(HTTPConnection(scope), route) or self._app
        await app({**scope, "path": route}, receive, send)

    def _route(self, path: str) -> str | None:
        """A proxy may pass the prefix on or strip it, and may leave a slash too many or too few."""
        for candidate in (path, path.removeprefix(self._prefix)):
            if (route := "/" + candidate.strip("/")) in self._routes:
                return route
        return None

    def _objection(self, request: HTTPConnection, route: str | None) -> JSONResponse | None:
        host = request.headers.get("host", "").lower()
        name = _without_port(host)  # a tunnel or a container may give it another, and nginx's $host has none
        if name not in self._hosts:
            return refusal(403, _OTHER_HOST)
        own = {_without_default_port(f"http://{host}")} if name in _LOOPBACK else set()
        if not set(map(_without_default_port, request.headers.getlist("origin"))) <= self._origins | own:
            return refusal(403, _OTHER_ORIGIN)
        if not self._has_token(request):
            return refusal(401, _NO_TOKEN)
        if route is None:
            return refusal(404, "There is no such route. Behind a proxy, check the path in --public-url.")
        return None

    def _has_token(self, request: HTTPConnection) -> bool:
        """In any of three places, since a proxy's own login may be in `Authorization` or in `?token=`."""
        kind, _, bearer = request.headers.get("authorization", "").partition(" ")
        offered = [
            request.headers.get("airbed-token", ""),
            bearer.strip() if kind.lower() == "bearer" else "",
            request.query_params.get("token", ""),
        ]
        return any(secrets.compare_digest(one.encode(errors="replace"), self._token) for one in offered)


def _without_port(host: str) -> str:
    return re.sub(r":[0-9]{1,5}\Z", "", host)


def _without_default_port(origin: str) -> str:
    return origin.lower().removesuffix(":443" if origin.lower().startswith("https:") else ":80")
