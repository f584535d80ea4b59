"""Dropping a scheme's objects, whose finalizers may never return.

A ZeroMQ context, for one, waits until somebody has taken its sockets' last messages.
"""

import sys
import threading

BLOCKS = "An object of the scheme blocks as it is freed"
REMEDY = "Look for a __del__ that waits, or for a ZeroMQ socket, which needs `socket.linger = 0`."
_PATIENCE_S = 1.0
_one_has_blocked = threading.Event()


def let_go(held: list[object]) -> None:
    """Empty the list in a thread that can be left behind. Once one has been, no other is waited for."""
    thread = threading.Thread(target=held.clear, daemon=True)
    thread.start()
    if not _one_has_blocked.is_set():
        thread.join(_PATIENCE_S)
        if thread.is_alive():
            _one_has_blocked.set()
            print(f"{BLOCKS}, and is left. {REMEDY}", file=sys.stderr)
