"""Finding and loading a scheme: a built-in name, an entry point, or the path of a file."""

import ast
import hashlib
import json
import os
import re
import tokenize
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from airlink.errors import BadInput, suggest
from airlink.host.files import atomic, write_text
from nodes.loading import data_files, imports
from nodes.loading.failures import LoadFailed, load_failure
from nodes.loading.modules import run_scheme
from nodes.scheme import Scheme

ENTRY_POINTS = "airbed.schemes"
MOST_BYTES = 16 << 20  # of a scheme's own file
_NAMES = (
    "ota ota-residual ota-wideband local-mmse backhaul centralized centralized-iterative wmmse mr lp-mmse "
    "p-mmse team-mmse team-mmse-stripe"
)
BUILT_IN = {
    name: Path(__file__).parents[1] / "schemes" / f"{name.replace('-', '_')}.py" for name in _NAMES.split()
}


@dataclass(frozen=True)
class Source:
    """The text of a scheme's file, and by name the others that travel with it: its modules and its data."""

    path: str
    text: str
    files: tuple[tuple[str, bytes], ...] = field(default=(), repr=False)
    # It is a built-in scheme's text. So it may run in any process, and is not written against the audit.
    trusted: bool = False

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    @cached_property
    def files_digest(self) -> str:
        """Empty for a scheme of one file."""
        listed = [(name, hashlib.sha256(data).hexdigest()) for name, data in sorted(self.files)]
        return hashlib.sha256(json.dumps(listed).encode()).hexdigest() if listed else ""

    @property
    def identity(self) -> str:
        """It changes with the text, and with any module or data file."""
        return self.digest + self.files_digest

    @cached_property
    def code(self) -> "Source":
        """With only the files that loading it needs, which are the modules that it imports."""
        names = imports.names_in(self.text) if self.files else []
        modules = imports.follow(names, dict(self.files).get, lambda name: True)
        return replace(self, files=tuple(modules.items()))

    @property
    def texts(self) -> list[bytes]:
        """Its own, and those of its modules."""
        return [self.text.encode(), *(data for _, data in self.code.files)]

    @cached_property
    def imported(self) -> list[str]:
        """The modules that its code imports by their full names."""
        texts: list[str | bytes] = [self.text, *(data for _, data in self.code.files)]
        return [name for text in texts for name in imports.names_in(text) if not name.startswith(".")]

    def with_files(self, names: Iterable[str]) -> "Source":
        """With the data files that its scheme names, read from beside it."""
        files = dict(self.files)
        data_files.read(Path(self.path), names, files)
        return self if len(files) == len(self.files) else replace(self, files=tuple(files.items()))

    def save(self, path: Path) -> None:
        """Write a copy that loads as this one does."""
        write_text(path, self.text)
        for name, data in self.files:
            with atomic(data_files.folder_of_copy(path) / name) as file:
                file.write(data)


def installed() -> dict[str, Path]:
    """The files of the schemes that other packages have registered."""
    from importlib.metadata import entry_points  # slow to import, and a node seldom needs it

    found = {point.name: _file_of(point.module) for point in entry_points(group=ENTRY_POINTS)}
    return {name: path for name, path in found.items() if path and name not in BUILT_IN}


def _file_of(module: str) -> Path | None:
    """Found without importing its packages, whose code must not run in an orchestrator."""
    top, *below = module.split(".")
    try:
        spec = find_spec(top)
    except (ImportError, ValueError):
        return None
    for name in below:
        folders = spec.submodule_search_locations if spec else None
        spec = PathFinder.find_spec(name, list(folders)) if folders else None
    return Path(spec.origin) if spec and spec.origin else None


def find(reference: str) -> Source:
    """With its modules. Which data files it has, only its declaration says."""
    if reference in BUILT_IN:
        return _built_in(reference)
    path = Path(reference) if reference.endswith(".py") else installed().get(reference)
    if path is None:
        hint = suggest(reference, [*BUILT_IN, *installed()])
        raise BadInput(f"training.scheme = {reference!r} is no known scheme and no .py file. {hint}")
    return _read(path)


@cache
def _built_in(name: str) -> Source:
    return replace(_read(BUILT_IN[name]), trusted=True)


def is_built_in(source: Source, name: str) -> bool:
    """Whether its text and its files are those of the built-in scheme of that name, letter for letter."""
    return name in BUILT_IN and _built_in(name).identity == source.identity


def _read(path: Path) -> Source:
    try:
        if path.stat().st_size > MOST_BYTES or not (path.is_file() or path.is_dir()):
            raise BadInput(
                f"The scheme {path} should be a file of at most {MOST_BYTES >> 20} MiB. Keep its data in "
                "files beside it."
            )
        with tokenize.open(path) as file:
            text = file.read()
    except OSError as error:
        raise BadInput(f"Cannot read the scheme {path}: {error.strerror}.") from None
    except (SyntaxError, UnicodeError):
        raise BadInput(f"Cannot read the scheme {path}. Save it as UTF-8.") from None
    return Source(str(path), text, _modules_beside(path, text))


def _modules_beside(scheme: Path, text: str) -> tuple[tuple[str, bytes], ...]:
    folder = data_files.folder_of(scheme)
    is_copy = folder != scheme.parent  # then it is settled already that they are its own
    files: dict[str, bytes] = {}

    def read(name: str) -> bytes | None:
        if os.access(folder / name, os.F_OK):
            data_files.read(scheme, [name], files)
        return files.get(name)

    is_own = cache(lambda name: is_copy or imports.lies_in(folder, name))  # it may read a whole package
    return tuple(imports.follow(imports.names_in(text), read, is_own).items())


def load(source: Source) -> Scheme:
    """Run the file, and return the Scheme that it defines. Only a node may do that to a user's file."""
    return _load(source.code)[0]


def module_of(source: Source) -> ModuleType:
    """The module that `load` has made of the file."""
    return _load(source.code)[1]


@lru_cache(maxsize=32)
def _load(source: Source) -> tuple[Scheme, ModuleType]:
    try:
        module = run_scheme(source.path, source.text, dict(source.files))
    except (Exception, SystemExit) as error:
        raise load_failure(source.path, error) from None
    schemes = [value for value in vars(module).values() if isinstance(value, Scheme)]
    scheme = getattr(module, "SCHEME", schemes[0] if len(schemes) == 1 else None)
    if not isinstance(scheme, Scheme):
        raise LoadFailed(f"{source.path} defines no scheme. End it with SCHEME = Scheme(name=..., bs=...).")
    _refuse_asking_if_set(source, "V", scheme.bs)
    _refuse_asking_if_set(source, "x", scheme.ue)
    return scheme, module


def _refuse_asking_if_set(source: Source, name: str, node: type) -> None:
    """V and x always have a value. A class that asks whether they exist would silently skip setting them."""
    asks = re.compile(rf"""hasattr\(\s*self,\s*["']{name}["']|getattr\(\s*self,\s*["']{name}["']\s*,""")
    classes = {kind.__name__ for kind in node.__mro__}
    for text in (text for text in source.texts if asks.search(text.decode(errors="replace"))):
        for part in ast.walk(ast.parse(text)):
            if isinstance(part, ast.ClassDef) and part.name in classes and asks.search(ast.unparse(part)):
                raise LoadFailed(
                    f"In the scheme {source.path}, {part.name} asks whether `{name}` exists, and it always "
                    f'does. Write `"{name}" in vars(self)` to learn whether you have set it.'
                )
