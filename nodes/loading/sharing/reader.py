"""Following every path through a node's methods, with `values` in place of arrays. Nothing is run.

Both sides of each `if` are read, and a loop until nothing more changes. Their conditions must be the same in
all drops. A function of the scheme's, or of another scheme that it builds on, is read at each call.
"""

import ast
import builtins
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from types import FunctionType, ModuleType
from typing import Any

from airlink.names import SCHEME_PACKAGE
from nodes.interface.roles import NodeBase
from nodes.loading.sharing import operations
from nodes.loading.sharing.members import BASES, SPOKEN_UNHEARD, Known, Members
from nodes.loading.sharing.operations import elementwise
from nodes.loading.sharing.values import (
    DROPS,
    SCALAR,
    UNKNOWN,
    WHOLE,
    Array,
    Flags,
    NotShown,
    Record,
    array,
    constant,
    either,
    literal,
    require,
    scalar,
)
from nodes.loading.slips.program import Program
from nodes.scheme import BaseStation, UserEquipment

Names = dict[str, object]  # a function's variables, and the node's attributes as "self.W"
_SELF = Record({})
_MOST_STEPS = 20_000
_DEEPEST = 12  # of calls within each other
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_OF_ANY_CLASS = {*vars(type("Any", (), {"__doc__": ""})), "__firstlineno__", "__static_attributes__"}
_OF_ANY_CLASS |= {"__annotations__", "__annotate_func__", "__annotations_cache__"}


def read_class(program: Program, kind: type[NodeBase]) -> None:
    """Raises NotShown unless its objects may take a block that only some drops of a batch have."""
    members = Members(program.scheme, issubclass(kind, BaseStation))
    base = BaseStation if issubclass(kind, BaseStation) else UserEquipment
    taken = {*dir(base), *members.given, *members.state, "_batch_context", "_drops"}
    require(type(kind) is type and vars(kind).get("shares_batches") is not False)
    for owner in (one for one in kind.__mro__ if one not in (*BASES, NodeBase, object)):
        for name in vars(owner).keys() - _OF_ANY_CLASS - {"prepare", *members.hooks}:
            require(name not in taken and not name.startswith("__"))
    _Reader(program, kind, members, taken).read()


@dataclass(frozen=True)
class _Bound:
    """A method of the node."""

    function: FunctionType


@dataclass
class _Frame:
    function: FunctionType
    names: Names
    exits: list[tuple[object, Names]] = field(default_factory=list)  # each `return`, with what holds there


class _Reader:
    def __init__(self, program: Program, kind: type, members: Members, taken: set[str]) -> None:
        self._program = program
        self._kind = kind
        self._members = members
        self._taken = taken
        self._hook = "prepare"
        self._kept: Names = {}  # the attributes that every later call finds
        self._frames: list[_Frame] = []
        self._steps = 0
        # Undoing gives each attribute an array of its own, so an edit must not be meant for two names.
        self._shares_memory = False
        self._edits = False

    @property
    def _names(self) -> Names:
        return self._frames[-1].names

    def read(self) -> None:
        state: Names = {f"self.{name}": value for name, value in self._members.state.items()}
        self._kept = self._call_hook("prepare", (), state)[1]
        before = None
        while before != self._kept:  # a number of `prepare` may turn out to become an array
            before = dict(self._kept)
            for hook, arguments in self._members.hooks.items():
                block = self._call_hook(hook, arguments, {n: _learnt(v) for n, v in before.items()})[0]
                require(hook in ("start", "update", "learn") or self._members.is_block(block))
        require(not (self._shares_memory and self._edits))

    def _call_hook(self, hook: str, arguments: tuple[object, ...], attributes: Names) -> tuple[object, Names]:
        self._hook = hook
        self._frames = [_Frame(read_class, attributes)]  # type: ignore[arg-type]
        result = self._apply(self._member(hook, self._kind.__mro__), list(arguments), {})
        return result, self._names

    def _enter(self, function: FunctionType, arguments: list[object], named: Names) -> object:
        module = str(function.__module__)
        require(module.startswith((SCHEME_PACKAGE, "nodes.schemes.")) and len(self._frames) < _DEEPEST)
        tree = self._program.definition(function)
        if (
            not isinstance(tree, ast.FunctionDef)
            or tree.decorator_list
            or tree.args.vararg
            or tree.args.kwarg
        ):
            raise NotShown
        require(set(function.__code__.co_freevars) <= {"__class__"})
        require(not inspect.isgeneratorfunction(function))
        signature = inspect.signature(function)
        given = _bind(signature, arguments, named)
        frame = _Frame(function, _attributes(self._names))
        for name, parameter in signature.parameters.items():
            frame.names[name] = self._held(
                given.get(name, constant(parameter.default)), len(self._frames) > 1
            )
        self._frames.append(frame)
        if self._block(tree.body):
            frame.exits.append((SCALAR, frame.names))
        self._frames.pop()
        require(frame.exits)
        after = _attributes(reduce(_merged, (names for _, names in frame.exits)))
        self._frames[-1].names = {n: v for n, v in self._names.items() if "." not in n} | after
        return reduce(either, (value for value, _ in frame.exits))

    def _block(self, statements: list[ast.stmt]) -> bool:
        """Whether a path leads to its end."""
        for statement in statements:
            self._steps += 1
            require(self._steps < _MOST_STEPS)
            if not self._statement(statement):
                return False
        return True

    def _statement(self, statement: ast.stmt) -> bool:
        match statement:
            case ast.Pass():
                pass
            case ast.Expr(value=value):
                self._value(value)
            case ast.Assign(targets=targets, value=value):
                self._shares_memory |= len(targets) > 1
                result = self._held(self._value(value))
                for target in targets:
                    self._store(target, result)
            case ast.AnnAssign(target=target, value=ast.expr() as value):
                self._store(target, self._held(self._value(value)))
            case ast.AugAssign(target=target, op=op, value=value):
                old = self._value(target)
                result = self._arithmetic(old, op, self._value(value))
                if isinstance(old, Array) and old.shape:
                    require(result.shape == old.shape)
                    self._edits = True
                self._store(target, replace(result, new=False))
            case ast.If(test=test, body=body, orelse=orelse):
                scalar(self._value(test))
                return self._branches(body, orelse)
            case ast.For(target=ast.Name() as target, iter=over, body=body, orelse=[]):
                require(self._value(over) is operations.RANGE)
                before = None
                while before != self._names:
                    before = dict(self._names)
                    self._store(target, WHOLE)
                    after = self._names if self._block(body) else before
                    self._frames[-1].names = _merged(before, after)
            case ast.Return(value=value):
                result = self._value(value) if value else SCALAR
                self._frames[-1].exits.append((result, dict(self._names)))
                return False
            case _:
                raise NotShown
        return True

    def _branches(self, *blocks: list[ast.stmt]) -> bool:
        frame = self._frames[-1]
        before, ends = frame.names, []
        for block in blocks:
            frame.names = dict(before)
            if self._block(block):
                ends.append(frame.names)
        frame.names = reduce(_merged, ends) if ends else before
        return bool(ends)

    def _held(self, value: object, may_be_shared: bool = True) -> object:
        """As it is once it has a name."""
        if isinstance(value, tuple):
            return tuple(self._held(one, may_be_shared) for one in value)
        if isinstance(value, Array):
            self._shares_memory |= may_be_shared and bool(value.shape) and not value.new
            return replace(value, new=False)
        return value

    def _store(self, target: ast.expr, value: object) -> None:
        match target:
            case ast.Name(id=name):
                self._names[name] = value
            case ast.Tuple(elts=targets) if isinstance(value, tuple) and len(value) == len(targets):
                for one, part in zip(targets, value, strict=True):
                    self._store(one, part)
            case ast.Attribute(value=owner, attr=name) if self._value(owner) is _SELF:
                self._keep(name, array(value) if self._hook == "prepare" else value)
                self._names[f"self.{name}"] = value
            case _:
                raise NotShown

    def _keep(self, name: str, value: object) -> None:
        """Whatever a later call can read must be an array that can be undone drop by drop."""
        if name in self._members.state:
            require(array(value).shape == self._members.state[name].shape)
            return
        require(name not in self._taken and not hasattr(self._kind, name) and not name.startswith("__"))
        if (old := self._kept.get(f"self.{name}")) is None:
            require(isinstance(value, Array))  # it is read only in the call that has set it
            return
        shape = array(value).shape
        if not isinstance(old, Array) or shape[:1] != (DROPS,):
            raise NotShown
        if not old.shape:
            literal(old, int, float, complex)
            self._kept[f"self.{name}"] = old = Array(shape, or_number=True)
        require(shape == old.shape)

    def _value(self, node: ast.expr) -> object:
        match node:
            case ast.Constant(value=value):
                return constant(value)
            case ast.Name(id=name):
                return self._variable(name)
            case ast.Tuple(elts=parts):
                return tuple(map(self._value, parts))
            case ast.Attribute(value=ast.Call(func=called, args=[]), attr=name) if (
                isinstance(called, ast.Name) and self._variable(called.id) is super
            ):
                owner = inspect.getclosurevars(self._frames[-1].function).nonlocals.get("__class__")
                require(owner in self._kind.__mro__)
                return self._member(name, self._kind.__mro__[self._kind.__mro__.index(owner) + 1 :])
            case ast.Attribute(value=owner_node, attr=name):
                return self._attribute(self._value(owner_node), name)
            case ast.Subscript(value=owner_node, slice=index):
                return self._item(self._value(owner_node), index)
            case ast.Call(func=called, args=arguments, keywords=keywords) if all(k.arg for k in keywords):
                function = self._value(called)
                values = list(map(self._value, arguments))
                return self._apply(function, values, {str(k.arg): self._value(k.value) for k in keywords})
            case ast.BinOp(left=left, op=op, right=right):
                return self._arithmetic(self._value(left), op, self._value(right))
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as n)):
                return constant(-n)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _derived(elementwise, self._value(operand))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                compared = _derived(elementwise, array(self._value(left)), array(self._value(right)))
                require(not (compared.shape and isinstance(op, ast.Is | ast.IsNot | ast.In | ast.NotIn)))
                return Flags(compared) if compared.shape else SCALAR
            case ast.IfExp(test=test, body=body, orelse=orelse):
                scalar(self._value(test))
                return either(self._perhaps(body), self._perhaps(orelse))
            case ast.BoolOp(values=parts) | ast.JoinedStr(values=parts):
                for part in parts:
                    scalar(self._perhaps(part))
                return SCALAR
            case ast.UnaryOp(op=ast.Not(), operand=part) | ast.FormattedValue(value=part, format_spec=None):
                scalar(self._value(part))
                return SCALAR
        raise NotShown

    def _perhaps(self, node: ast.expr) -> object:
        """An expression that may be left out, and so must store nothing."""
        before = dict(self._names)
        value = self._value(node)
        require(self._names == before)
        return value

    def _variable(self, name: str) -> object:
        function = self._frames[-1].function
        if name in (*function.__code__.co_varnames, *function.__code__.co_cellvars):
            return self._names.get(name, UNKNOWN)
        return constant(function.__globals__.get(name, vars(builtins).get(name, UNKNOWN)))

    def _attribute(self, owner: object, name: str) -> object:
        if owner is _SELF:
            own = self._names.get(f"self.{name}", self._members.given.get(name))
            return self._member(name, self._kind.__mro__) if own is None else own
        if isinstance(owner, Record):
            return owner.members.get(name, UNKNOWN)
        if isinstance(owner, ModuleType):
            return constant(vars(owner).get(name, UNKNOWN))
        if name in operations.PROPERTIES:
            return _derived(operations.PROPERTIES[name], owner)
        require(name in operations.METHODS)
        return Known(partial(_derived, operations.METHODS[name], owner))

    def _member(self, name: str, classes: tuple[type, ...]) -> object:
        found = next((vars(one)[name] for one in classes if name in vars(one)), UNKNOWN)
        if isinstance(found, FunctionType):
            return _Bound(found)
        return array(constant(found))

    def _item(self, owner: object, index: ast.expr) -> object:
        if isinstance(owner, Record):
            key = scalar(self._value(index))
            return owner.item or owner.members.get(repr(key.literal), UNKNOWN)
        if isinstance(owner, tuple) and isinstance(part := self._index(index), slice):
            return owner[slice(*operations.bounds_of(part))]
        if isinstance(owner, tuple):
            place = literal(self._value(index), int)
            require(-len(owner) <= place < len(owner))
            return owner[place]
        parts = [self._index(one) for one in (index.elts if isinstance(index, ast.Tuple) else [index])]
        return _derived(operations.indexed, owner, parts)

    def _index(self, node: ast.expr) -> object:
        if isinstance(node, ast.Slice):
            bounds = (node.lower, node.upper, node.step)
            return slice(*(self._value(one) if one else constant(None) for one in bounds))
        return self._value(node)

    def _arithmetic(self, left: object, op: ast.operator, right: object) -> Array:
        if isinstance(op, ast.MatMult):
            return array(_derived(operations.matmul, left, right))
        require(isinstance(op, _ARITHMETIC))
        if isinstance(op, ast.Div | ast.FloorDiv | ast.Mod):
            self._must_be_finite(right)
        elif isinstance(op, ast.Pow) and right != constant(2):
            self._must_be_finite(left, right)
        result: Array = _derived(elementwise, left, right)
        return result

    def _must_be_finite(self, *operands: object) -> None:
        require(self._hook not in SPOKEN_UNHEARD or not any(one.learnt for one in _arrays(operands)))

    def _apply(self, function: object, arguments: list[object], named: Names) -> object:
        if isinstance(function, _Bound):
            if not (rule := self._members.methods.get(function.function)):
                return self._enter(function.function, [_SELF, *arguments], named)
            self._shares_memory |= function.function is UserEquipment.learn  # it stores its Y
        elif isinstance(function, Known):
            rule = function.rule
        elif not (rule := next((r for known, r in operations.RULES.items() if known is function), None)):
            if not isinstance(function, FunctionType):
                raise NotShown
            return self._enter(function, arguments, named)
        if any(function is one for one in operations.PARTIAL):
            self._must_be_finite(*arguments)
        return _derived(rule, *arguments, **named)


def _derived(rule: Callable[..., object], /, *arguments: object, **named: object) -> Any:
    """The rule's result, which is learnt if an argument is."""
    _bind(inspect.signature(rule), list(arguments), named)
    result = rule(*arguments, **named)
    return _learnt(result) if any(one.learnt for one in _arrays((*arguments, *named.values()))) else result


def _bind(signature: inspect.Signature, arguments: list[object], named: Names) -> Names:
    try:
        return signature.bind(*arguments, **named).arguments
    except TypeError:
        raise NotShown from None


def _arrays(values: tuple[object, ...]) -> Iterator[Array]:
    for value in values:
        if isinstance(value, Array | Flags):
            yield value.of if isinstance(value, Flags) else value


def _learnt(value: object) -> object:
    return replace(value, learnt=True) if isinstance(value, Array) and value.by_drop else value


def _attributes(names: Names) -> Names:
    return {name: value for name, value in names.items() if "." in name}


def _merged(one: Names, other: Names) -> Names:
    """After two paths. A variable that one lacks is an error in every drop; an attribute could be stale."""
    merged = {name: UNKNOWN if "." in name else value for name, value in (one | other).items()}
    return merged | {name: either(one[name], other[name]) for name in one.keys() & other.keys()}
