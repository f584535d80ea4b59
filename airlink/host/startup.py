"""What a command does first, so that it works wherever it was started. Any platform can import this."""

import os
import sys
from collections.abc import Mapping

from airlink.errors import BadInput
from airlink.host.streams import use_stand_ins

# A notebook or a batch system sets these for other programs, and each can break Airbed's.
_FOR_PYTHON = (
    "PYTHONINSPECT",  # an exit becomes a traceback, and then a prompt
    "PYTHONOPTIMIZE",  # it removes the commands' help, and a scheme's assertions
    "PYTHONWARNINGS",  # only if it turns a library's warning into an error
)
_FOR_LIBRARIES = (
    *("MPLBACKEND", "MATPLOTLIBRC"),  # Matplotlib fails to import with a backend that it does not know
    *("HDF5_DRIVER", "HDF5_VOL_CONNECTOR"),  # h5py's own HDF5 crashes on those of a site's build
    "HDF5_USE_FILE_LOCKING",  # only if it demands locks, which a file system may lack
)


def start_command() -> None:
    """It may replace this process with a fresh interpreter, which has the same arguments."""
    use_stand_ins()
    try:
        require_posix()
    except BadInput as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    dropped = os.environ.keys() - without_foreign_settings(os.environ).keys()
    for name in dropped:
        del os.environ[name]
    restart = not dropped.isdisjoint(_FOR_PYTHON)  # Python has read those already
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        # No file with another letter in its name could be opened. The terminal stays as it is.
        os.environ["PYTHONUTF8"] = "1"
        os.environ.setdefault("PYTHONIOENCODING", "ascii")
        restart = True
    if restart and _is_main_program():
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def require_posix() -> None:
    """Raises BadInput on Windows, which can neither fork nor pass a socket to a child."""
    if sys.platform == "win32":
        raise BadInput("Airbed does not run on Windows itself, so use it in WSL, or run `docker compose up`.")


def can_fork() -> bool:
    """Whether a process that has loaded NumPy may fork. On macOS, Accelerate can crash the child."""
    return sys.platform == "linux"


def without_foreign_settings(environment: Mapping[str, str]) -> dict[str, str]:
    foreign = {*_FOR_PYTHON, *_FOR_LIBRARIES}
    # Python takes any beginning of an action's name.
    if not any(one.strip().startswith("e") for one in environment.get("PYTHONWARNINGS", "").split(",")):
        foreign.remove("PYTHONWARNINGS")
    if environment.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        foreign.remove("HDF5_USE_FILE_LOCKING")
    return {name: value for name, value in environment.items() if name not in foreign}


def _is_main_program() -> bool:
    """False where another program runs the command inside itself, as a notebook's %run does."""
    arguments = sys.argv[1:]
    return sys.orig_argv[len(sys.orig_argv) - len(arguments) :] == arguments
