"""Importing installed libraries in the parent of the nodes, so that no fork has to."""

import ctypes
import mmap
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from nodes.wall.libraries import OWN_MAPS, Libraries


@dataclass(frozen=True)
class Preload:
    modules: tuple[str, ...] = ()
    attributes: tuple[
        str, ...
    ] = ()  # such as scipy.linalg.solve, whose module a bare `import scipy` puts off
    variables: Mapping[str, str] = field(default_factory=dict)  # of the environment, while they load

    def only(self, *packages: str) -> "Preload":
        modules, attributes = (
            tuple(name for name in names if name.partition(".")[0] in packages)
            for names in (self.modules, self.attributes)
        )
        return Preload(modules, attributes, self.variables)

    def run(self, libraries: Libraries) -> dict[str, BaseException]:
        """Import those that are installed. Returns the error of each that fails."""
        errors: dict[str, BaseException] = {}
        with _environment(self.variables):
            for module in filter(libraries.is_installed, self.modules):
                try:
                    import_module(module)
                except ImportError:
                    continue  # perhaps a name in a module; else the scheme meets the same error
                except (Exception, SystemExit) as error:
                    errors[module] = error
            for attribute in filter(libraries.is_installed, self.attributes):
                with suppress(Exception, SystemExit):  # the scheme meets the same error, if it gets there
                    _load_lazy_modules(attribute)
        _keep_shared_memory_from_forks(libraries)
        return errors


def _load_lazy_modules(attribute: str) -> None:
    """By reading them as the scheme will. An import could put a module in the place of a function."""
    top, *parts = attribute.split(".")
    module = sys.modules[top]
    for part in parts:
        if not (hasattr(module, "__path__") and find_spec(f"{module.__name__}.{part}")):
            return
        module = getattr(module, part)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


def _keep_shared_memory_from_forks(libraries: Libraries) -> None:
    """A library may have mapped some as it loaded."""
    maps = Path(OWN_MAPS).read_text(errors="replace") if sys.platform == "linux" else ""
    for line in maps.splitlines():
        addresses, access, *rest = line.split(maxsplit=5)
        if access.endswith("s") and not libraries.holds(rest[-1]):
            first, last = (int(address, 16) for address in addresses.split("-"))
            ctypes.CDLL(None).madvise(
                ctypes.c_void_p(first), ctypes.c_size_t(last - first), mmap.MADV_DONTFORK
            )
