"""Running a scheme's text and its own modules, from the bytes that travelled with it.

Each scheme gets a package of its own, and its imports are led there. So two schemes in one process, such as
a Dask worker, can each have a `helper.py`, and neither sees the other's, nor an older one.
"""

import builtins
import importlib
import linecache
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, module_from_spec
from itertools import count
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

from airlink.names import SCHEME_PACKAGE
from nodes.loading.imports import RESERVED, files_of

_numbers = count()


def run_scheme(path: str, text: str, modules: Mapping[str, bytes]) -> ModuleType:
    """`modules` are by their paths from the folder of `path`. Only tracebacks show those: no file is read."""
    package = _Package(Path(path).parent, modules)
    module = ModuleType(f"{package.name}.__scheme__")
    module.__package__ = package.name
    sys.modules[module.__name__] = module
    package.run(module, path, text)
    return module


class _Package:
    """The finder and the loader of one scheme's modules."""

    def __init__(self, folder: Path, modules: Mapping[str, bytes]) -> None:
        self.name = f"{SCHEME_PACKAGE}{next(_numbers)}"
        self._folder = folder
        self._modules = modules
        self._own = {PurePosixPath(file).parts[0].removesuffix(".py") for file in modules} - RESERVED
        self._builtins = vars(builtins) | {"__import__": self._import} if modules else vars(builtins)
        self._importlib = ModuleType(importlib.__name__)
        vars(self._importlib).update(
            import_module=self._import_module, __getattr__=partial(getattr, importlib)
        )
        sys.modules[self.name] = module_from_spec(ModuleSpec(self.name, None, is_package=True))
        if modules:
            sys.meta_path.insert(0, self)

    def run(self, module: ModuleType, path: str, code: str | bytes) -> None:
        module.__file__ = path
        vars(module)["__builtins__"] = self._builtins
        with suppress(SyntaxError, UnicodeError):  # compiling it gives the error, with the file's name
            text = code if isinstance(code, str) else decode_source(code)
            linecache.cache[path] = (len(text), None, text.splitlines(True), path)
        exec(compile(code, path, "exec"), vars(module))

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        top, _, inner = name.partition(".")
        if top != self.name:
            return None
        for file in files_of(inner):
            if file in self._modules:
                is_package = file.endswith("/__init__.py")
                return ModuleSpec(name, self, loader_state=file, is_package=is_package)  # type: ignore[arg-type]
        if any(file.startswith(inner.replace(".", "/") + "/") for file in self._modules):
            return ModuleSpec(name, None, is_package=True)  # a folder with no __init__.py
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary one will do."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        file = module.__spec__.loader_state
        self.run(module, str(self._folder / file), self._modules[file])

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        if not level and name.partition(".")[0] in self._own:
            return __import__(name, {"__package__": self.name}, None, fromlist, 1)
        module = __import__(name, globals, locals, fromlist, level)
        return self._importlib if module is importlib else module

    def _import_module(self, name: str, package: str | None = None) -> ModuleType:
        own = name.partition(".")[0] in self._own
        return importlib.import_module(f"{self.name}.{name}" if own else name, package)
