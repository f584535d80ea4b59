"""Run inside a node's container: which of the given addresses can be reached from here?

It prints a JSON object with the outcome of one TCP connection to each. Nodes listen on no port, so
"refused" shows a path as surely as "connected" does.
"""

import errno
import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

REACHED = ("connected", "refused")
_OUTCOMES = {0: "connected", errno.ECONNREFUSED: "refused", errno.EAGAIN: "no answer"}
_WAIT_S = 1.0  # the kernel answers, so a busy peer takes no longer
_AT_ONCE = 200


def try_to_connect(address: str, port: int) -> str:
    with socket.socket() as connection:
        connection.settimeout(_WAIT_S)
        return _OUTCOMES.get(connection.connect_ex((address, port)), "unreachable")


def main() -> None:
    port, *addresses = sys.argv[1:]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        outcomes = pool.map(partial(try_to_connect, port=int(port)), addresses)
    print(json.dumps(dict(zip(addresses, outcomes, strict=True))))


if __name__ == "__main__":
    main()
