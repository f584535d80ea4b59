"""Finding and loading a scheme: a built-in name, an entry point, or the path of a file."""

import hashlib
import json
import linecache
import sys
import tokenize
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from airlink.errors import BadInput, suggest
from airlink.host.files import atomic, write_text
from nodes.loading import data_files
from nodes.loading.failures import LoadFailed, cause_of, describe
from nodes.released import SCHEME_DIGESTS
from nodes.scheme import Scheme

ENTRY_POINTS = "airbed.schemes"
_NAMES = "ota ota-residual local-mmse backhaul centralized centralized-iterative wmmse mr lp-mmse"
BUILT_IN = {
    name: Path(__file__).parents[1] / "schemes" / f"{name.replace('-', '_')}.py" for name in _NAMES.split()
}


@dataclass(frozen=True)
class Source:
    """The text of a scheme's one file, and its data files by name."""

    path: str
    text: str
    files: tuple[tuple[str, bytes], ...] = field(default=(), repr=False)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    @cached_property
    def files_digest(self) -> str:
        """Empty for a scheme without data files."""
        listed = [(name, hashlib.sha256(data).hexdigest()) for name, data in sorted(self.files)]
        return hashlib.sha256(json.dumps(listed).encode()).hexdigest() if listed else ""

    @property
    def identity(self) -> str:
        """It changes with the text, and with any data file."""
        return self.digest + self.files_digest

    @property
    def built_in(self) -> str | None:
        """The name of the built-in scheme whose text this is, or was in a release, letter for letter."""
        today = (name for name in BUILT_IN if find(name).text == self.text)
        return SCHEME_DIGESTS.get(self.digest) or next(today, None)

    def with_files(self, names: Iterable[str]) -> "Source":
        """With the data files that its scheme names, read from beside it."""
        return replace(self, files=data_files.read(Path(self.path), names))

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
    path = (
        Path(reference)
        if reference.endswith(".py")
        else BUILT_IN.get(reference) or installed().get(reference)
    )
    if path is None:
        hint = suggest(reference, [*BUILT_IN, *installed()])
        raise BadInput(f"training.scheme = {reference!r} is no known scheme and no .py file. {hint}")
    try:
        with tokenize.open(path) as file:
            return Source(str(path), file.read())
    except OSError as error:
        raise BadInput(f"Cannot read the scheme {path}: {error.strerror}.") from None
    except (SyntaxError, UnicodeError):
        raise BadInput(f"Cannot read the scheme {path}. Save it as UTF-8.") from None


def load(source: Source) -> Scheme:
    """Run the file, and return the Scheme that it defines. Only a node may do that to a user's file."""
    return _load(Source(source.path, source.text))


@lru_cache(maxsize=32)
def _load(source: Source) -> Scheme:
    module = ModuleType(f"airbed_scheme_{source.digest[:12]}")
    module.__file__ = source.path
    sys.modules[module.__name__] = module
    linecache.cache[source.path] = (len(source.text), None, source.text.splitlines(True), source.path)
    try:
        exec(compile(source.text, source.path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        text = f"The scheme {source.path} fails to load:\n{describe(error)}"
        raise LoadFailed(text, cause_of(error)) from None
    schemes = [value for value in vars(module).values() if isinstance(value, Scheme)]
    scheme = getattr(module, "SCHEME", schemes[0] if len(schemes) == 1 else None)
    if not isinstance(scheme, Scheme):
        raise LoadFailed(f"{source.path} defines no scheme. End it with SCHEME = Scheme(name=..., bs=...).")
    return scheme
