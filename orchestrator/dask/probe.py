"""Whether a Dask worker can work for this Airbed.

A worker that fails to unpickle a task may shut down. So it is first sent the text of this file, which needs
only the standard library.
"""

import hashlib
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("airlink", "airbed", "channel_server", "nodes", "orchestrator")


def answer(version: str, files: dict[str, str], entry: str) -> str | tuple[int, str]:
    """An objection, or else the memory that this worker may use."""
    return objection(version, files, entry) or tuple(import_module("airlink.host.resources").memory())


def objection(version: str, files: dict[str, str], entry: str) -> str:
    """Words to follow "The worker", or none. `entry` is the module that its work needs."""
    try:
        found = import_module("airlink.version").VERSION
    except (Exception, SystemExit):
        other = _origin("airlink")
        return "has no Airbed" + (f", and imports {other} as airlink" if other else "")
    if found != version:
        return f"has Airbed {found}"
    for name in _PACKAGES:
        if (other := _origin(name)) != _root() / name / "__init__.py":
            return f"imports {other or 'nothing'} as {name}, in place of Airbed's package of that name"
    for name, digest in digests().items():
        if files.get(name, digest) != digest:
            return f"has another build of Airbed {found}, with other code in {name}"
    try:
        import_module(entry)
    except (Exception, SystemExit) as error:
        return f"cannot import its Airbed ({error!r})"
    return ""


def digests() -> dict[str, str]:
    """Of each file of Airbed's code on this machine."""
    root = _root()
    paths = (path for name in _PACKAGES for path in (root / name).rglob("*.py") if path.is_file())
    return {str(path.relative_to(root)): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def _root() -> Path:
    return Path(str(_origin("airlink"))).parents[1]


def _origin(name: str) -> Path | None:
    """The file or folder that an import of this name gives, without running it."""
    with suppress(ImportError, ValueError, AttributeError, StopIteration):
        if spec := sys.modules[name].__spec__ if name in sys.modules else find_spec(name):
            return Path(spec.origin or next(iter(spec.submodule_search_locations or ()))).resolve()
    return None
