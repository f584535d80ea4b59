"""Which modules a scheme's text imports, and which of those are its own. None of its code is run."""

import ast
import os
import site
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

# No file beside a scheme can stand in for one of these.
RESERVED = sys.stdlib_module_names | {"airbed", "airlink", "channel_server", "nodes", "orchestrator"}
_CALLS = ("import_module", "__import__")


def names_in(code: str | bytes) -> list[str]:
    """The modules that it names anywhere, with the dots of a relative import.

    Of `from a import b`, both `a` and `a.b`.
    """
    names: list[str] = []
    with suppress(SyntaxError, ValueError, RecursionError):  # loading it gives the error
        for node in ast.walk(ast.parse(code)):
            match node:
                case ast.Import():
                    names += [alias.name for alias in node.names]
                case ast.ImportFrom():
                    base = "." * node.level + (f"{node.module}." if node.module else "")
                    names += [base + alias.name for alias in node.names]
                    names += [base.removesuffix(".")] if node.module else []
                case ast.Call(
                    func=ast.Name(id=called) | ast.Attribute(attr=called),
                    args=[ast.Constant(value=str(name)), *_],
                ) if called in _CALLS:
                    names.append(name)
    return names


def follow(text: str, read: Callable[[str], bytes | None], is_own: Callable[[str], bool]) -> dict[str, bytes]:
    """The files that a scheme imports from its folder, and that those import, by their paths in it.

    `read` gives such a file, if there is one. `is_own` says whether an absolute import of a name means it.
    """
    found: dict[str, bytes] = {}
    unread: list[tuple[tuple[str, ...], str | bytes]] = [((), text)]
    while unread:
        package, code = unread.pop()
        for name in names_in(code):
            parts = _absolute(name, package)
            if not parts or not (name.startswith(".") or (parts[0] not in RESERVED and is_own(parts[0]))):
                continue
            for depth in range(1, len(parts) + 1):
                for file in files_of(".".join(parts[:depth])):
                    if file in found:
                        break
                    if (data := read(file)) is not None:
                        found[file] = data
                        unread.append((PurePosixPath(file).parent.parts, data))
                        break
    return found


def files_of(module: str) -> tuple[str, str]:
    """Where a module may be, in the order in which Python looks."""
    path = module.replace(".", "/")
    return f"{path}/__init__.py", f"{path}.py"


def _absolute(name: str, package: tuple[str, ...]) -> tuple[str, ...]:
    """Empty for what is no module's name, or lies above the scheme's folder."""
    parts = name.lstrip(".").split(".")
    up = len(name) - len(name.lstrip(".")) - 1
    if up > len(package) or not all(part.isidentifier() for part in parts if part != "*"):
        return ()
    return (*(package[: len(package) - up] if up >= 0 else ()), *(part for part in parts if part != "*"))


def lies_in(folder: Path, name: str) -> bool:
    """Whether an import of that name means the module in the scheme's folder, and no installed library.

    One that Python finds in that very folder, as with PYTHONPATH, is a library only if it could not work as
    text alone, or if the folder is where pip installs.
    """
    if not _candidates(folder, name):
        return False
    found = _installed(name)
    if found is None:
        return True
    if not any(map(found.samefile, _candidates(folder, name))):
        return False
    by_pip = os.path.realpath(folder) in map(
        os.path.realpath, (*site.getsitepackages(), site.USER_SITE or "/")
    )
    files = (path for path in (folder / name).rglob("*") if path.is_file())
    return not by_pip and all(path.suffix in (".py", ".pyc", ".pyi") for path in files)


def shadowed(scheme: Path, names: list[str]) -> Iterator[Path]:
    """The files beside a scheme that these imports do not mean, since a library has their name."""
    for name in dict.fromkeys(name.partition(".")[0] for name in names):
        if name not in RESERVED and (beside := _candidates(scheme.parent, name)):
            found = _installed(name)
            if found and not any(map(found.samefile, beside)) and scheme not in beside:
                yield beside[0]


def _candidates(folder: Path, name: str) -> list[Path]:
    paths = [folder / file for file in (*files_of(name), name)]
    return [path for path in paths if os.access(path, os.F_OK)] if name else []


def _installed(name: str) -> Path | None:
    """The file that a plain import of it would run. Any folder is a namespace, so those do not count."""
    with suppress(ImportError, ValueError):
        if (spec := find_spec(name)) and spec.origin:
            return Path(spec.origin) if os.access(spec.origin, os.F_OK) else Path(sys.executable)
    return None
