"""A loaded scheme beside its text: whose each class and method is, and what the text mentions."""

import ast
import inspect
import linecache
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from types import FunctionType, ModuleType

from airlink.names import BS, CPU, SCHEME_PACKAGE, UE
from nodes.interface.roles import BaseStation, CentralUnit, NodeBase, UserEquipment
from nodes.interface.scheme import Scheme
from nodes.loading.catalogue import Source

BASES: dict[str, type[NodeBase]] = {BS: BaseStation, UE: UserEquipment, CPU: CentralUnit}
HOOKS = {  # the methods that Airbed calls
    BS: ("prepare", "start", "update", "downlink", "pilot_cover_code", "backhaul"),
    UE: ("prepare", "sounding", "learn", "uplink", "report"),
    CPU: ("prepare", "backhaul"),
}
Definition = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass(frozen=True)
class Method:
    owner: type
    name: str
    function: FunctionType
    tree: Definition | None  # None for one with no `def` to read

    @property
    def nodes(self) -> Iterator[ast.AST]:
        return ast.walk(self.tree) if self.tree else iter(())

    @property
    def parameters(self) -> list[str]:
        """Without `self`."""
        return list(inspect.signature(self.function).parameters)[1:]

    def at(self, node: ast.AST | None = None) -> str:
        """The start of a sentence about it, or about one of its lines."""
        code = self.function.__code__
        line = getattr(node or self.tree, "lineno", code.co_firstlineno)
        return f"{place(code.co_filename, line)} {self.owner.__name__}.{self.name}()"


@dataclass(frozen=True)
class Role:
    """The class of a scheme's BSs, UEs or CPU."""

    name: str
    kind: type
    methods: list[Method]  # in Python's order of look-up, without the defaults

    @property
    def own(self) -> list[Method]:
        return [method for method in self.methods if is_own(method.owner)]

    def named(self, *names: str) -> list[Method]:
        return [method for method in self.methods if method.name in names]

    def own_hook(self, name: str) -> Method | None:
        """The one that Airbed calls, if the author has written it."""
        return next((method for method in self.named(name)[:1] if is_own(method.owner)), None)

    def overrides(self, *hooks: str) -> bool:
        return any(getattr(self.kind, hook) is not getattr(BASES[self.name], hook) for hook in hooks)


class Program:
    def __init__(self, source: Source, module: ModuleType, scheme: Scheme) -> None:
        self.source = source
        self.module = module
        self.scheme = scheme
        self.tree = ast.parse(source.text)
        self._definitions: dict[str, dict[int, Definition]] = {}
        self.roles = {
            name: Role(name, kind, [method for owner in kind.__mro__ for method in self._methods(owner)])
            for name in BASES
            if isinstance(kind := getattr(scheme, name), type)
        }

    @cached_property
    def nodes(self) -> list[ast.AST]:
        """Of its file, of its modules, and of the methods that its classes have from elsewhere."""
        modules = [ast.parse(text) for text in self.source.texts[1:] if _parses(text)]
        inherited = [node for role in self.roles.values() for one in role.methods for node in one.nodes]
        return [node for tree in (self.tree, *modules) for node in ast.walk(tree)] + inherited

    @cached_property
    def words(self) -> set[str]:
        """Its texts in quotes. Any of them may name an attribute, for `getattr`."""
        constants = (node.value for node in self.nodes if isinstance(node, ast.Constant))
        return {value for value in constants if isinstance(value, str)}

    @cached_property
    def _read_of_others(self) -> set[str]:
        """The attributes that it reads of any object but the `self` of a node's method."""
        methods = (method for role in self.roles.values() for method in role.methods)
        own = {_key(node) for one in methods for node in one.nodes if of_self(node) or of_super(node)}
        read = (node for node in self.nodes if isinstance(node, ast.Attribute))
        return {node.attr for node in read if isinstance(node.ctx, ast.Load) and _key(node) not in own}

    def uses(self, role: Role, name: str) -> bool:
        """Whether anything may call that method of the role's objects, or read that attribute."""
        if name in self._read_of_others or name in self.words:
            return True
        return any(
            isinstance(node, ast.Attribute)
            and node.attr == name
            and isinstance(node.ctx, ast.Load)
            and (of_self(node) or method.name != name)
            for method in role.methods
            for node in method.nodes
        )

    def _methods(self, owner: type) -> Iterator[Method]:
        for name, value in () if owner in (NodeBase, *BASES.values()) else vars(owner).items():
            inner = value.fget if isinstance(value, property) else value
            inner = inner.func if isinstance(inner, cached_property) else inner
            if isinstance(inner, FunctionType | staticmethod | classmethod) and isinstance(
                function := inspect.unwrap(inner),  # type: ignore[arg-type]
                FunctionType,
            ):
                yield Method(owner, name, function, self._definition(function))

    def _definition(self, function: FunctionType) -> Definition | None:
        """None too for a method that calls its object otherwise."""
        found = self.definition(function)
        return found if found and takes_self(found) else None

    def definition(self, function: FunctionType) -> Definition | None:
        """None if it has no `def` to read, as for what a decorator has put in its place."""
        code = function.__code__
        if (file := code.co_filename) not in self._definitions:
            text = "".join(linecache.getlines(file))
            self._definitions[file] = {
                min(one.lineno for one in (node, *node.decorator_list)): node
                for node in (ast.walk(ast.parse(text)) if _parses(text) else ())
                if isinstance(node, Definition)
            }
        found = self._definitions[file].get(code.co_firstlineno)
        return found if found and found.name == code.co_name else None


def _key(node: ast.AST) -> tuple[object, ...]:
    """The same for an attribute in each parse of its file."""
    return tuple(getattr(node, name) for name in ("attr", "lineno", "col_offset"))


def _parses(text: str | bytes) -> bool:
    """A module that is never imported need not."""
    try:
        ast.parse(text)
    except (SyntaxError, ValueError):
        return False
    return True


def is_own(kind: type) -> bool:
    """Whether it is an author's class, and neither Airbed's nor a library's."""
    top = kind.__module__.partition(".")[0]
    return top.startswith(SCHEME_PACKAGE) or (issubclass(kind, NodeBase) and top != "nodes")


def takes_self(definition: Definition) -> bool:
    return [one.arg for one in definition.args.args[:1]] == ["self"]


def of_self(node: ast.AST, *names: str) -> bool:
    """Whether it is `self.name`, for one of the names if any is given."""
    match node:
        case ast.Attribute(value=ast.Name(id="self"), attr=name):
            return not names or name in names
    return False


def of_super(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=ast.Call(func=ast.Name(id="super"))):
            return True
    return False


def nearly(word: str, known: Iterable[str]) -> str | None:
    """The known word that it is but for its case, or for a letter or so."""
    by_case = {one.lower(): one for one in known}
    return next((by_case[one] for one in get_close_matches(word.lower(), by_case, 1, 0.8)), None)


def place(file: str, line: int) -> str:
    return f"In {file}, line {line},"
