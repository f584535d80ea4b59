"""Where this Python keeps its libraries, however they were installed: what a node may read."""

import json
import os
import site
import sys
import sysconfig
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from importlib.machinery import PathFinder, all_suffixes
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote, urlparse

# What numerical and plotting libraries read as they load. None of it can hold a run's channels.
_SYSTEM = (
    *("/usr/lib", "/lib", "/usr/lib64", "/lib64", "/usr/local/lib", "/usr/local/cuda", "/nix/store"),
    *("/usr/share/fonts", "/usr/share/zoneinfo", "/usr/share/matplotlib", "/etc/matplotlibrc"),
    *("/etc/ld.so.cache", "/etc/localtime", "/etc/os-release", "/dev/null", "/dev/urandom", "/dev/random"),
    *("/proc/cpuinfo", "/proc/meminfo", "/sys/devices/system/cpu"),
)
OWN_MAPS = "/proc/self/maps"  # they read this too, which is another file for each process
# Conda keeps its packages' parts there, and its loader finds the shared ones as bin/../lib.
_BESIDE_PYTHON = ("bin", "lib", "lib64", "share", "fonts")
_METADATA = (".dist-info", ".egg-info")


class Libraries:
    """`imports` are the modules that a scheme names. Nothing in `hidden` is readable, wherever it lies.

    A project's folder, on the search path or installed editable, may hold runs and channel files too.
    So of it only the packages and modules are readable.
    """

    def __init__(self, imports: Iterable[str], hidden: Iterable[str | Path]) -> None:
        self._installed = _existing(
            (
                *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib")),
                *site.getsitepackages(),
                site.getusersitepackages(),
            )
        )
        beside = [Path(prefix, name) for prefix in (sys.prefix, sys.base_prefix) for name in _BESIDE_PYTHON]
        whole = self._installed | _existing((*_SYSTEM, *beside))
        searched = [*map(Path, filter(None, sys.path)), *self._editable()]
        projects = _existing(searched)
        projects = {path for path in projects if whole.isdisjoint((path, *path.parents))}
        code = [path for project in projects for path in _importable(project)]
        code += [path for name in {name.partition(".")[0] for name in imports} for path in _files_of(name)]
        unseen = _existing(hidden)
        readable = {part for path in whole | _existing(code) for part in _without(path, unseen)}
        listable = {path for path in projects if path.is_dir()}
        listable |= {path.parent for path in readable if path.suffix == ".py"}
        # These are text, which is quicker, and have no links in them.
        self.hidden = set(map(str, unseen))
        self.readable = set(map(str, readable))  # each with all below it
        self.listable = set(map(str, listable))

    def holds(self, path: str) -> bool:
        return is_within(path, self.readable)

    def lists(self, path: str) -> bool:
        return path in self.listable or self.holds(path)

    def is_installed(self, module: str) -> bool:
        """Whether it lies in Python's own folders, and not in a project's."""
        return PathFinder.find_spec(module.partition(".")[0], list(map(str, self._installed))) is not None

    def _editable(self) -> Iterator[Path]:
        for folder in self._installed:
            for record in folder.glob("*.dist-info/direct_url.json"):
                with suppress(OSError, ValueError, LookupError, TypeError):
                    origin = json.loads(record.read_bytes())
                    if origin["dir_info"]["editable"]:
                        project = Path(unquote(urlparse(origin["url"]).path))
                        yield from (project, project / "src")


def is_within(path: str, places: Container[str]) -> bool:
    """Whether an absolute path is one of these, or lies below one."""
    while path and path not in places:
        path = path.rpartition("/")[0]
    return bool(path)


def _existing(paths: Iterable[str | Path]) -> set[Path]:
    return {Path(os.path.realpath(path)) for path in paths if os.access(path, os.F_OK)}


def _importable(project: Path) -> Iterator[Path]:
    if not project.is_dir():
        yield project  # a zip file on the search path
        return
    with suppress(OSError):
        for path in project.iterdir():
            if path.name.endswith((*all_suffixes(), *_METADATA)) or os.access(path / "__init__.py", os.F_OK):
                yield path


def _files_of(package: str) -> Iterator[Path]:
    """Asks the import system, which also knows the finders of editable installs."""
    with suppress(ImportError, ValueError, AttributeError):
        if spec := find_spec(package):
            folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
            if spec.has_location and spec.origin:
                yield from folders or [Path(spec.origin)]
            else:  # any folder can be imported as a namespace, so only its code counts
                yield from (path for folder in folders for path in folder.rglob("*.py"))


def _without(path: Path, hidden: set[Path]) -> Iterator[Path]:
    """Paths that together cover all below `path` but what is hidden."""
    if not any(one.is_relative_to(path) for one in hidden):
        yield path
    elif path not in hidden:
        for child in path.iterdir():
            if not child.is_symlink():
                yield from _without(child, hidden)
