"""The air as a launcher starts it, with its key on standard input and its socket already bound.

With `describe` it reads one Describe message from standard input instead, and writes the answer.
"""

import sys

from airlink.codec import decode, encode
from airlink.control import Describe
from airlink.errors import BadInput
from airlink.keys import Credentials
from airlink.messages import Failure
from airlink.system import die_with_parent
from channel_server.describe import describe
from channel_server.server import serve
from channel_server.switchboard import Terms


def main() -> int:
    die_with_parent()
    given = sys.stdin.buffer.read()
    if sys.argv[1] != "describe":
        address, listener, wait_s = sys.argv[1:]
        return serve(address, Credentials.loads(given), Terms(float(wait_s)), int(listener))
    request = decode(given)
    assert isinstance(request, Describe)
    try:
        sys.stdout.buffer.write(encode(describe(request.file)))
    except BadInput as error:
        sys.stdout.buffer.write(encode(Failure(str(error), bad_input=True)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
