"""The air as a launcher starts it, with its key on standard input and its socket already bound.

With `describe` it reads one Describe message from standard input instead, and writes the answer.
"""

import sys

from airlink.errors import BadInput
from airlink.host.startup import start_command
from airlink.host.system import die_with_parent
from airlink.sockets.keys import Credentials
from airlink.wire.codec import decode, encode
from airlink.wire.control import Describe
from airlink.wire.messages import Failure
from channel_server.files.describe import describe
from channel_server.transport.server import serve
from channel_server.transport.switchboard import OperatorOptions


def main() -> int:
    start_command()
    die_with_parent()
    given = sys.stdin.buffer.read()
    if sys.argv[1] != "describe":
        address, listener, wait_s = sys.argv[1:]
        return serve(address, Credentials.loads(given), OperatorOptions(float(wait_s)), int(listener))
    request = decode(given)
    assert isinstance(request, Describe)
    try:
        sys.stdout.buffer.write(encode(describe(request.file)))
    except BadInput as error:
        sys.stdout.buffer.write(encode(Failure(str(error), bad_input=True)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
