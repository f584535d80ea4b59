"""The `airbed` command."""

import gc
import os
import signal
import sys


def main() -> None:
    if __name__ == "__main__" and not sys.flags.safe_path:
        del sys.path[0]  # `python -m` puts the working directory first, and it may hold a nodes.py
    from airlink.host.startup import start_command
    from airlink.host.system import ONE_THREAD, keep_heap

    start_command()
    os.environ.update(ONE_THREAD)  # before NumPy loads
    keep_heap()
    gc.set_threshold(20_000)  # by default, a tenth of the start goes on collecting nothing
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's `&` would have it ignored

    from airbed.cli import app, run_app
    from airlink.host.outputs import drop_what_cannot_be_printed

    drop_what_cannot_be_printed()
    run_app(app, "airbed")


if __name__ == "__main__":
    main()
