"""The clean parent that nodes are forked from.

It has imported NumPy, so a node starts in milliseconds and shares those pages. It never holds a
seed, a channel or a key: a child gets its key as an open file that this process passes on unread.
When its control socket closes, it kills every child and exits.

Each request is one JSON object, with the child's files attached, and gets one line of JSON back.
"""

import gc
import json
import os
import signal
import socket
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from typing import Any

from airlink.codec import make_decoders
from airlink.keys import Credentials
from airlink.system import call_itself, die_with_parent
from nodes import catalogue
from nodes.runner import serve

_LOADED_LATE = ("numpy.random", "numpy.fft", "encodings.idna", "encodings.utf_8_sig", "zmq.utils.monitor")


def main() -> None:
    control = socket.socket(fileno=int(sys.argv[1]))
    children: set[int] = set()
    _prepare()
    gc.freeze()  # so that a child's collector does not touch, and copy, the shared pages
    try:
        with suppress(ConnectionError):
            while True:
                data, files, _, _ = socket.recv_fds(control, 1 << 16, 4)
                if not data:
                    return
                answer = _act(json.loads(data), files, control, children)
                control.sendall(json.dumps(answer).encode() + b"\n")
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _prepare() -> None:
    """Do once what each child would do for itself."""
    for module in _LOADED_LATE:
        import_module(module)
    make_decoders()
    for name in catalogue.BUILT_IN:
        catalogue.load(catalogue.find(name))


def _act(request: dict[str, Any], files: list[int], control: socket.socket, children: set[int]) -> Any:
    if request["do"] == "signal":
        if (pid := request["pid"]) in children:  # not yet reaped, so the id is still this child's
            os.kill(pid, request["signal"])
            if request["signal"] == signal.SIGKILL:
                os.waitpid(pid, 0)
                children.remove(pid)
        return None
    if request["do"] == "reap":
        ended = {}
        while children and (found := os.waitpid(-1, os.WNOHANG))[0]:
            children.remove(found[0])
            ended[found[0]] = os.waitstatus_to_exitcode(found[1])
        return ended
    parent = os.getpid()
    try:
        pid = os.fork()
    except OSError as error:
        return {"error": error.strerror}
    if pid == 0:
        status = 1
        try:
            control.close()
            die_with_parent(parent)
            status = _child(request, files)
        except BaseException:
            traceback.print_exc()
        finally:
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(status)
    children.add(pid)
    for file in files:
        os.close(file)
    return pid


def _child(request: dict[str, Any], files: list[int]) -> int:
    log, given = files
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
    call_itself(f"airbed {request['name']}")
    with os.fdopen(given, "rb") as file:
        credentials = Credentials.loads(file.read(), f"The key of {request['name']}")
    return serve(request["air"], credentials, request["scheme"], request["wait_s"])


if __name__ == "__main__":
    main()
