"""A run's live view from its start to its end: the port, the server's process, and the line to that."""

import errno
import os
import secrets
import select
import signal
import socket
import stat
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType

from airbed.config.request import LIVE_PORT, Live
from airbed.display import console
from airbed.live import link
from airbed.live.controls import Controls
from airbed.results.folder import RunFolder
from airbed.results.summary import positions_of
from airlink.errors import BadInput, RunFailed, in_words
from airlink.events import Observer
from airlink.host import child
from airlink.wire.control import Carriers, Inspect
from orchestrator.launchers.base import Launcher

_LOOPBACK = "127.0.0.1"
_UPDATE_EVERY_S = 0.1
_UNPACED_EVERY_S = 0.3  # a browser that draws the page may share the run's cores
_FAREWELL_S = 5.0
_START_S = 60.0


class LiveView(ExitStack):
    """A context manager around the run. It takes the port at once, and tells the page how the run has ended.

    The run itself never writes to the server. A thread does, so a server that stalls holds up only that.
    """

    def __init__(self, live: Live, in_container: bool) -> None:
        """A container's port is published on the host's loopback, and reached from outside its own."""
        super().__init__()
        self._live = live
        listener = _listen("0.0.0.0", LIVE_PORT) if in_container else _listen(_LOOPBACK, live.port)
        self._listener = self.enter_context(listener)

    @contextmanager
    def steering(self, folder: RunFolder, launcher: Launcher, observe: Observer) -> Iterator[Controls]:
        """Serve the page. Within it, the first Ctrl-C or hang-up stops the run as the page would."""
        controls = Controls(folder, self._live.pace, observe)
        token = secrets.token_hex(16)
        local_url = f"http://{_LOOPBACK}:{launcher.published(self._listener.getsockname()[1])}/"
        self._serve(controls, token, _network(folder))
        with _stopped_by_signals(controls):
            if self._live.public_url:
                console.show(f"The proxy must lead to {local_url}")
            console.show(f"Live view: {self._live.public_url or local_url}?token={token}")
            yield controls
            controls.note_carriers(launcher.ask(Inspect(), Carriers))

    def _serve(self, controls: Controls, token: str, network: link.NetworkView) -> None:
        ours, theirs = socket.socketpair()
        self.enter_context(ours)
        first = controls.update()
        assert first
        with theirs, self._listener:
            files = [self._listener.fileno(), theirs.fileno()]
            server = child.start(
                "airbed.live.server:serve",
                *(*files, token, self._live.public_url, network, first.state),
                grace_s=_FAREWELL_S,
                pass_fds=files,
            )
        self.callback(child.end, server, _FAREWELL_S)
        self.callback(_hang_up, ours)
        ours.settimeout(_START_S)
        try:
            _receive(ours, len(link.READY))
        except OSError:
            raise RunFailed("The server of the live view has not started.") from None
        ours.settimeout(None)
        every_s = _UPDATE_EVERY_S if self._live.pace else _UNPACED_EVERY_S
        thread = threading.Thread(target=_talk, args=(controls, ours, every_s), daemon=True)
        thread.start()
        self.callback(thread.join, _FAREWELL_S)
        self.push(lambda _, error, __: controls.end(console.plain(in_words(error)) if error else None))


def _receive(line: socket.socket, most: int = 1 << 16) -> bytes:
    """Raises OSError if the server has gone."""
    if not (data := line.recv(most)):
        raise ConnectionResetError
    return data


def _talk(controls: Controls, line: socket.socket, every_s: float) -> None:
    """Until the run is over. If the server goes, nobody could end a pause, so the run goes on."""
    waiting = select.poll()
    waiting.register(line, select.POLLIN)
    rest = b""
    try:
        while True:
            rest += _receive(line) if waiting.poll(1000 * every_s) else b""
            *commands, rest = rest.split(b"\n")
            answers = [controls.obey(link.FROM_SERVER.decode(command)) for command in commands]
            if update := controls.update():
                line.sendall(b"".join(map(link.line, (update, *answers))))
                if update.state.is_over:
                    return
    except OSError:
        controls.obey(link.Control("resume"))
        console.say("Warning: the server of the live view has gone. The run goes on, and Ctrl-C stops it.")


def _hang_up(line: socket.socket) -> None:
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)


@contextmanager
def _stopped_by_signals(controls: Controls) -> Iterator[None]:
    def stop(number: int, frame: FrameType | None) -> None:
        controls.stopping = True
        restore()
        if number == signal.SIGHUP:
            _leave_the_terminal()
        with suppress(OSError):  # not through sys.stderr, which this may have interrupted
            os.write(2, b"Stopping after the next iteration. Another Ctrl-C abandons the run.\n")

    def restore() -> None:
        for number, handler in before.items():
            if signal.getsignal(number) is stop:
                signal.signal(number, handler)

    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    before = {number: handler for number, handler in before.items() if handler != signal.SIG_IGN}  # by nohup
    try:
        for number in before:
            signal.signal(number, stop)
        yield
    finally:
        restore()


def _leave_the_terminal() -> None:
    """It has gone, so a write to it would fail the run. The kernel may repeat the shell's signal."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with Path(os.devnull).open("wb") as nowhere:
        for stream in (1, 2):
            if stat.S_ISCHR(os.fstat(stream).st_mode):
                os.dup2(nowhere.fileno(), stream)


def _listen(host: str, port: int | None) -> socket.socket:
    """With no port, the usual one if that is free, and else any."""
    try:
        return socket.create_server((host, LIVE_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(host, 0)
        why = "it is in use" if error.errno == errno.EADDRINUSE else os.strerror(error.errno or 0).lower()
        raise BadInput(
            f"The live view cannot listen on port {port}: {why}. Choose another --port, or 0 for any."
        ) from None


def _network(folder: RunFolder) -> link.NetworkView:
    setup = folder.job.plan.setup
    return link.NetworkView(
        scheme=console.plain(setup.scheme),
        backend=folder.job.backend.name,
        folder=console.plain(str(folder.path)),
        nodes=setup.nodes,
        positions={
            f"{role}-{number}": point[:2]
            for role, points in positions_of(folder.job).items()
            for number, point in enumerate(points)
        },
        uplink=setup.uplink,
        prelog=folder.job.scenario.score.prelog,
    )
