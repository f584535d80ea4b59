"""One node with nothing but NumPy, pyzmq and msgspec loaded. This is what a node's container runs."""

import argparse
import os
import signal
import sys
from pathlib import Path

from airlink.errors import BadInput
from airlink.host.startup import start_command


def main() -> int:
    start_command()
    from airlink.sockets.keys import Credentials
    from nodes.loading import catalogue
    from nodes.runtime.runner import serve

    parser = argparse.ArgumentParser(prog="python -m nodes", description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--keys", type=Path, required=True)
    parser.add_argument("--air", required=True)
    parser.add_argument("--scheme")
    parser.add_argument("--wait", type=float, default=120.0)
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # process 1 of a container has no default
    try:
        credentials = Credentials.load(args.keys, args.name)
        return serve(args.air, credentials, catalogue.find(args.scheme) if args.scheme else None, args.wait)
    except BadInput as error:
        print(error, file=sys.stderr)
        return 2


if __name__ == "__main__":
    status = main()
    sys.stdout.flush()
    os._exit(status)  # a scheme's thread or atexit hook must not keep this process
