"""Which modules a scheme's text imports, and which of those are its own. None of its code is run."""

import ast
import os
import re
import site
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

from nodes.loading.data_files import folder_of

# No file beside a scheme can stand in for one of these.
RESERVED = sys.stdlib_module_names | {"airbed", "airlink", "channel_server", "nodes", "orchestrator"}
_OWN_FILES = re.compile(rb"__file__|importlib.resources|pkgutil|pkg_resources")
_CALLS = ("import_module", "__import__")
_NEVER = ("__name__ == '__main__'", "TYPE_CHECKING", "typing.TYPE_CHECKING")


def names_in(code: str | bytes, is_package: bool = False) -> list[str]:
    """The modules that it may import, with the dots of a relative import.

    Of `from a import b`, both `a` and `a.b`. What a package lists in `__all__` may be modules too.
    """
    names: list[str] = []
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):  # loading it gives the error
        for node in _walk(ast.parse(code)):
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
                case ast.Assign(
                    targets=[ast.Name(id="__all__")], value=ast.List(elts=listed) | ast.Tuple(elts=listed)
                ) if is_package:
                    names += [f".{one.value!s}" for one in listed if isinstance(one, ast.Constant)]
    return names


def _walk(tree: ast.AST) -> Iterator[ast.AST]:
    """Every node, but for the blocks that never run in an imported module."""
    unseen = deque([tree])
    while unseen:
        yield (node := unseen.popleft())
        if isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER:
            unseen += node.orelse
        else:
            unseen += ast.iter_child_nodes(node)


def follow(
    names: list[str], read: Callable[[str], bytes | None], is_own: Callable[[str], bool]
) -> dict[str, bytes]:
    """The files of the modules that a scheme `names`, and of those that they import, by their paths.

    `read` gives such a file, if there is one. `is_own` says whether an absolute import of a name means it.
    """
    found: dict[str, bytes] = {}
    unread = [(PurePosixPath(), names)]
    while unread:
        path, imported = unread.pop()
        for name in imported:
            parts = _absolute(name, path.parent.parts)
            if not parts or not (name.startswith(".") or (parts[0] not in RESERVED and is_own(parts[0]))):
                continue
            for depth in range(1, len(parts) + 1):
                for file in files_of(".".join(parts[:depth])):
                    if file in found:
                        break
                    if (data := read(file)) is not None:
                        found[file] = data
                        unread.append((PurePosixPath(file), names_in(data, file.endswith("/__init__.py"))))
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
    """Whether an import of that name means the module in the scheme's folder, and no installed library."""
    return bool(_candidates(folder, name)) and not (
        _is_shadowed(folder, name) or _why_a_library(folder, name)
    )


def shadowed(scheme: Path, names: list[str]) -> Iterator[str]:
    """A sentence for each module beside the scheme in whose place an installed one would be imported."""
    for name in _tops(scheme, names):
        beside = _candidates(scheme.parent, name)
        if beside and beside[0].is_file() and _is_shadowed(scheme.parent, name):
            yield (
                f"The scheme imports {name}, and would get the installed module of that name in place of "
                f"{beside[0]}. Rename yours."
            )


def _tops(scheme: Path, names: list[str]) -> list[str]:
    """The top-level modules among these that could be meant to lie beside the scheme."""
    tops = () if _is_for_pip(scheme.parent) else dict.fromkeys(name.partition(".")[0] for name in names)
    return [name for name in tops if name not in RESERVED and name != scheme.stem]


def left_behind(scheme: Path, text: str, names: list[str]) -> Iterator[str]:
    """A warning for each of these imports that does not travel, where its author may think that it does."""
    folder = scheme.parent
    for name in _tops(scheme, names):
        if beside := _candidates(folder, name):
            if (why := _why_a_library(folder, name)) and beside[0].is_file():
                yield f"{beside[0]} {why}"
        elif "sys.path" in text and not (_installed(name) or _candidates(folder_of(scheme), name)):
            yield (
                f"If {name} is found by changing sys.path, it does not travel with the scheme, and an edit "
                "to it goes unnoticed. Put it in the scheme's folder, and import it by its path from there."
            )


def _is_shadowed(folder: Path, name: str) -> bool:
    found = _installed(name)
    return found is not None and (
        _is_for_pip(folder) or not any(map(found.samefile, _candidates(folder, name)))
    )


def _why_a_library(folder: Path, name: str) -> str:
    """Empty if the module in the folder is the scheme's own, though PYTHONPATH may lead there too."""
    if _installed(name) is None:
        return ""
    for path in (path for path in (folder / name).rglob("*") if path.is_file()):
        if path.suffix in (".so", ".pyd") or (path.suffix == ".py" and _OWN_FILES.search(path.read_bytes())):
            return (
                f"is imported as an installed library, as {path.name} is compiled or looks for files. So it "
                "does not travel with the scheme, and every machine needs its own copy."
            )
    return ""


def _is_for_pip(folder: Path) -> bool:
    places = (*site.getsitepackages(), site.getusersitepackages())
    return os.path.realpath(folder) in map(os.path.realpath, places)


def _candidates(folder: Path, name: str) -> list[Path]:
    paths = [folder / file for file in (*files_of(name), name)]
    return [path for path in paths if os.access(path, os.F_OK)] if name else []


def _installed(name: str) -> Path | None:
    """The file that a plain import of it would run. Any folder is a namespace, so those do not count."""
    with suppress(ImportError, ValueError):
        if (spec := find_spec(name)) and spec.origin:
            return Path(spec.origin) if os.access(spec.origin, os.F_OK) else Path(sys.executable)
    return None
