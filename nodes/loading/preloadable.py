"""What of a scheme's libraries may be loaded before its code runs. That is read from its text alone."""

import ast
import os
import re
from collections.abc import Iterator
from contextlib import suppress

from nodes.loading.catalogue import Source
from nodes.loading.imports import RESERVED, names_in
from nodes.wall.preloading import Preload

_SETS_ENVIRONMENT = re.compile(rb"environ(\[.*\]\s*=(?!=)|\s*\|=|\.setdefault|\.update)|putenv")
# Any other value could name a module or a file, and lead a library to the scheme's code.
_PLAIN_SETTING = re.compile(r"\w+=([-\d,]*|true|false|agg)", re.ASCII | re.IGNORECASE)
_READ_NO_VARIABLE = RESERVED | {"numpy"}  # NumPy is loaded before any scheme


def preloadable(source: Source) -> Preload:
    """A library may read a variable that the scheme sets, so each of those must be known."""
    settings = [one for one in _leading_settings(source.text) if _PLAIN_SETTING.fullmatch("=".join(one[:2]))]
    attributes = dict.fromkeys(name for text in source.texts for name in _attributes_of_imports(text))
    found = tuple(dict.fromkeys(source.imported)), tuple(attributes)
    if len(settings) != sum(len(_SETS_ENVIRONMENT.findall(text)) for text in source.texts):
        return Preload(*found).only("matplotlib")  # for its fonts
    variables: dict[str, str] = {}
    for name, value, replaces in settings:
        if replaces or not (name in variables or name in os.environ):
            variables[name] = value
    return Preload(*found, variables)


def _parse(code: str | bytes) -> ast.Module:
    with suppress(SyntaxError, ValueError, RecursionError):  # loading it gives the error
        return ast.parse(code)
    return ast.Module([], [])


def _leading_settings(text: str) -> Iterator[tuple[str, str, bool]]:
    """The variables that it sets to fixed texts before all else, and whether each replaces a given value."""
    for statement in _parse(text).body:
        match statement:
            case ast.Assign(
                targets=[ast.Subscript(value=table, slice=ast.Constant(value=str(name)))],
                value=ast.Constant(value=str(value)),
            ) if ast.unparse(table) == "os.environ":
                yield name, value, True
            case ast.Expr(
                value=ast.Call(
                    func=called, args=[ast.Constant(value=str(name)), ast.Constant(value=str(value))]
                )
            ) if ast.unparse(called) == "os.environ.setdefault":
                yield name, value, False
            case ast.Import() | ast.ImportFrom():
                if {name.partition(".")[0] for name in names_in(ast.unparse(statement))} - _READ_NO_VARIABLE:
                    return
            case ast.Expr(value=ast.Constant()):
                continue  # the docstring
            case _:
                return


def _attributes_of_imports(code: bytes) -> Iterator[str]:
    """By their full names: `sp.linalg` is scipy.linalg after `import scipy as sp`."""
    nodes = list(ast.walk(_parse(code)))
    meanings = {}
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                meanings[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.ImportFrom) and not node.level:
            meanings |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    for node in nodes:
        parts: list[str] = []
        while isinstance(node, ast.Attribute):
            parts.insert(0, node.attr)
            node = node.value
        if parts and isinstance(node, ast.Name) and node.id in meanings:
            yield ".".join((meanings[node.id], *parts))
