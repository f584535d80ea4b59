"""Run inside a node's container: which of the given addresses can be reached from here?

It prints a JSON object with the outcome of one TCP connection to each. Nodes listen on no port, so
"refused" shows a path as surely as "connected" does.
"""

import errno
import json
import selectors
import socket
import sys
import time
from contextlib import ExitStack

REACHED = ("connected", "refused")
_WAIT_S = 1.0  # the kernel answers, so a busy peer takes no longer
_AT_ONCE = 500


def knock(addresses: list[str], port: int) -> dict[str, str]:
    codes = {}
    with ExitStack() as stack, selectors.DefaultSelector() as waiting:
        for address in addresses:
            connection = stack.enter_context(socket.socket())
            connection.setblocking(False)
            codes[address] = connection.connect_ex((address, port))
            if codes[address] == errno.EINPROGRESS:
                waiting.register(connection, selectors.EVENT_WRITE, (address, connection))
        deadline = time.monotonic() + _WAIT_S
        while waiting.get_map() and (ready := waiting.select(deadline - time.monotonic())):
            for key, _ in ready:
                address, connection = key.data
                codes[address] = connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                waiting.unregister(connection)
    words = {0: "connected", errno.ECONNREFUSED: "refused", errno.EINPROGRESS: "no answer"}
    return {address: words.get(code, "unreachable") for address, code in codes.items()}


def main() -> None:
    port, *addresses = sys.argv[1:]
    outcomes: dict[str, str] = {}
    for first in range(0, len(addresses), _AT_ONCE):
        outcomes |= knock(addresses[first : first + _AT_ONCE], int(port))
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main()
