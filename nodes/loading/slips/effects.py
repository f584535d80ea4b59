"""What a method may do to its object's attributes, by its text. In doubt, it may."""

import ast
from collections.abc import Iterable, Iterator

from nodes.loading.slips.program import BASES, Method, Role, of_self, of_super

_SET_BY_DEFAULT = {"start": ("W",), "learn": ("v", "Y")}
# These give a new array, and leave their arguments as they are.
NEW_ARRAYS = {
    "at_power",
    "within_power",
    "smooth_over_frequency",
    "combiner",
    "solve_bounded",
    "solve_loaded",
}


def stores(method: Method) -> list[ast.Attribute]:
    """Each `self.name = …` in it."""
    attributes = (node for node in method.nodes if isinstance(node, ast.Attribute))
    return [node for node in attributes if of_self(node) and isinstance(node.ctx, ast.Store)]


def called(node: ast.AST) -> str:
    """The last name of the function that it calls, if it is a call."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def may_set(role: Role, methods: Iterable[Method], name: str, inherited: bool = True) -> bool:
    """Whether these methods, or those that they call, may assign to `self.name` or edit it in place.

    Unless `inherited`, what they call by `super()` does not count.
    """
    if any(name in vars(kind) for kind in role.kind.__mro__ if kind not in BASES.values()):
        return True  # a property, say
    unread = list(methods)
    seen = set(unread)
    while unread:
        method = unread.pop()
        if method.tree is None or method.tree.decorator_list or _sets(method, name):
            return True
        for node in method.nodes:
            if isinstance(node, ast.Attribute) and (of_self(node) or (inherited and of_super(node))):
                if name in _SET_BY_DEFAULT.get(node.attr, ()):
                    return True
                unread += [one for one in role.named(node.attr) if one not in seen]
                seen.update(unread)
    return False


def _sets(method: Method, name: str) -> bool:
    nodes = list(method.nodes)
    owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute) and node.attr != "__dict__"}
    if any(isinstance(node, ast.Name) and node.id == "self" and id(node) not in owners for node in nodes):
        return True  # it hands its object to other code
    if any(node.attr == name for node in stores(method)):
        return True
    edited = {ast.unparse(_root(one)) for node in nodes for one in _edited(node)}
    views = {f"self.{name}"}
    for node in nodes:
        for target, value in _bindings(node):
            if ast.unparse(_root(value)) in views:
                views.add(ast.unparse(target))
    return bool(edited & views)


def _edited(node: ast.AST) -> Iterator[ast.expr]:
    """The arrays that it may change in place. A call whose result is not wanted is made for such effects."""
    match node:
        case ast.Subscript(ctx=ast.Store()) | ast.Attribute(ctx=ast.Store(), attr="real" | "imag" | "flat"):
            yield node.value
        case ast.AugAssign(target=value) | ast.keyword(arg="out", value=value):
            yield value
        case ast.Expr(value=ast.Call() as call) if called(call) not in (*NEW_ARRAYS, "print", "trace"):
            yield from (call, *call.args)


def _bindings(node: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Names, each with an array of which it may become a view."""
    match node:
        case ast.Assign(targets=targets, value=value):
            pairs = [(target, value) for target in targets]
        case ast.For(target=target, iter=value) | ast.AnnAssign(target=target, value=ast.expr() as value):
            pairs = [(target, value)]
        case _:
            return
    for target, value in pairs:
        unpacks = isinstance(target, ast.Tuple)
        parts = value.elts if isinstance(value, ast.Tuple) else getattr(value, "args", []) if unpacks else []
        yield from ((one, part) for one in getattr(target, "elts", [target]) for part in parts or [value])


def _root(node: ast.expr) -> ast.expr:
    """`self.W` of `self.W[0].reshape(-1)`."""
    while not of_self(node):
        match node:
            case ast.Call(func=ast.Attribute(attr="copy")):
                break
            case ast.Subscript(value=inner) | ast.Attribute(value=inner) | ast.Call(func=inner):
                node = inner
            case _:
                break
    return node
