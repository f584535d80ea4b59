"""Who may use the routes.

Any site that is open in the user's browser can send requests to a port on localhost, also under a host name
of its own. So a request needs a loopback `Host`, no other `Origin` than the page's, and the token.
"""

import re
import secrets

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

# With any port, as a tunnel or a container may give it another.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin"}


def refusal(status: int, sentence: str) -> JSONResponse:
    challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return JSONResponse({"error": sentence}, status, HEADERS | challenge)


class Guard:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._objection(HTTPConnection(scope)) or self._app)(scope, receive, send)

    def _objection(self, request: HTTPConnection) -> JSONResponse | None:
        host = request.headers.get("host", "")
        if not _LOOPBACK.fullmatch(host):
            return refusal(403, "The live view answers only as 127.0.0.1 or localhost.")
        if any(origin != f"http://{host}" for origin in request.headers.getlist("origin")):
            return refusal(403, "The live view takes no request from another site.")
        kind, _, bearer = request.headers.get("authorization", "").partition(" ")
        token = bearer.strip() if kind.lower() == "bearer" else request.query_params.get("token", "")
        if not secrets.compare_digest(token.encode(errors="replace"), self._token):
            return refusal(
                401, "This needs the run's token. Open the whole address that the run has printed."
            )
        return None
