"""What is missing or wrong in TLS between this machine and a Dask scheduler, and the remedy.

Dask's own errors do not say: which one it raises depends on who speaks first. So a scheduler that could not
be reached is offered one handshake more, with the standard library.
"""

import socket
import ssl
from typing import Any

from airlink.errors import BadInput

_STEP = 'as "Keys for a cluster" in docs/scaling.md shows'
_COPY = f"Copy one key and its settings to every machine, {_STEP}"
_HANDSHAKE_S = 2.0
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")  # OpenSSL's codes, before and since 3.2


def client_context(scheduler: str, keys: Any) -> ssl.SSLContext | None:
    """From Dask's `Security`. Raises BadInput if that cannot serve for this address."""
    try:
        context: ssl.SSLContext | None = keys.get_connection_args("client")["ssl_context"]
    except OSError as error:
        named = keys.tls_ca_file, keys.tls_client_cert, keys.tls_client_key
        files = " and ".join(sorted({name for name in named if name and "\n" not in name}))  # no key's text
        why = "that is no certificate with its key" if isinstance(error, ssl.SSLError) else error.strerror
        raise BadInput(
            f"Cannot load the TLS keys that Dask's settings name ({files or 'as text'}): {why}. {_COPY}."
        ) from None
    if context is None and _is_tls(scheduler):
        raise BadInput(
            f"The scheduler {scheduler} needs TLS keys, and Dask's settings here name none. {_COPY}."
        )
    return context


def mismatch(scheduler: str, place: tuple[str, int], context: ssl.SSLContext | None, required: bool) -> str:
    """Words to follow "Cannot reach the scheduler:", or none if TLS is not the cause.

    `required` says that Dask's settings allow no plain connection.
    """
    failure = _handshake(place, context or ssl.create_default_context())
    if not _is_tls(scheduler):
        if isinstance(failure, ssl.SSLCertVerificationError | None):
            keys = "" if context else f", and copy its key to this machine, {_STEP}"
            return f"it speaks TLS. Write its address as tls://{scheduler.rpartition('://')[2]}{keys}"
        if required:
            return (
                "Dask's settings here require TLS, and it has none. Start it with --protocol tls, or, on a "
                "network that you trust, set DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=False"
            )
    elif isinstance(failure, ssl.SSLCertVerificationError):
        return f"the TLS keys here do not accept its certificate ({failure.verify_message}). {_COPY}"
    elif isinstance(failure, ssl.SSLError) and failure.reason in _NOT_TLS:
        return f"it does not speak TLS. Start it with --protocol tls and with keys, {_STEP}"
    elif isinstance(failure, ssl.SSLError | ConnectionError):
        return f"it has turned away this machine's TLS key. {_COPY}"
    return ""


def _is_tls(scheduler: str) -> bool:
    return scheduler.startswith("tls://")


def _handshake(place: tuple[str, int], context: ssl.SSLContext) -> OSError | None:
    try:
        with (
            socket.create_connection(place, _HANDSHAKE_S) as line,
            context.wrap_socket(line, server_hostname=place[0], suppress_ragged_eofs=False) as secured,
        ):
            secured.recv(1)  # in TLS 1.3, a client learns only now that its certificate was refused
    except OSError as error:
        return error
    return None
