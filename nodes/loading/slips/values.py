"""Slips by which a value never gets to where Airbed reads it: a BS's `W` and `V`, a UE's `v`, `x` and `Y`."""

import ast
from collections.abc import Iterator

import numpy as np

from airlink.names import BS, UE
from nodes.loading.slips.effects import NEW_ARRAYS, called, may_set, stores
from nodes.loading.slips.program import HOOKS, Method, Program, Role, of_self, of_super

_SCORED = {BS: ("W", "V"), UE: ("v", "x")}
# The hooks that are there to set the first of these, and the later ones that could do so in their place.
_SETTERS: dict[str, dict[str, tuple[str, ...]]] = {
    BS: {"start": HOOKS[BS], "update": ("downlink", "backhaul")},
    UE: {"learn": ("uplink", "report")},
}


def slips(program: Program) -> Iterator[str]:
    for name, setters in _SETTERS.items():
        role = program.roles[name]
        yield from _in_the_wrong_case(program, role)
        for hook in filter(None, map(role.own_hook, setters)):
            yield from _stored_elsewhere(program, role, hook)
            yield from _not_stored(role, hook)
        yield from _returned_by_prepare(role)
    yield from _block_not_kept(program.roles[UE])
    yield from _sent_and_not_scored(program.roles[BS])
    for role in program.roles.values():
        yield from _kept_in_the_class(role)


def _in_the_wrong_case(program: Program, role: Role) -> Iterator[str]:
    """A `self.w` that is computed and never read, in methods that do not set `self.W` beside it."""
    for meant in _SCORED[role.name]:
        written = meant.swapcase()
        found = [(one, node) for one in role.own for node in stores(one) if node.attr == written]
        if program.uses(role, written) or any(may_set(role, [one], meant, False) for one, _ in found):
            continue
        for method, node in found:
            if _is_computed(method, node):
                yield f"{method.at(node)} sets self.{written}, which nothing reads. Write self.{meant}."


def _is_computed(method: Method, target: ast.Attribute) -> bool:
    """Whether it is given more than a constant. A counter is not."""
    return any(
        target in ast.walk(node) and not isinstance(node.value, ast.Constant)
        for node in method.nodes
        if isinstance(node, ast.Assign | ast.AnnAssign)
    )


def _stored_elsewhere(program: Program, role: Role, hook: Method) -> Iterator[str]:
    meant = _SCORED[role.name][0]
    if any(may_set(role, [hook], name) for name in _SCORED[role.name]):
        return
    set_later = may_set(role, role.named(*_SETTERS[role.name][hook.name]), meant)
    unread = all(not program.uses(role, node.attr) for node in stores(hook))
    for node in stores(hook):
        if (node.attr == meant.swapcase() and not set_later) or (unread and _is_computed(hook, node)):
            yield (
                f"{hook.at(node)} sets self.{node.attr} and never self.{meant}, which is what Airbed scores. "
                f"Write self.{meant}."
            )


def _not_stored(role: Role, hook: Method) -> Iterator[str]:
    """What a hook returns is checked as it runs, too. That finds what no text can show."""
    meant = _SCORED[role.name][0]
    remedy = f"Store it: self.{meant} = …"
    sets = any(may_set(role, [hook], name, inherited=False) for name in _SCORED[role.name])
    for statement in hook.tree.body if hook.tree else ():
        is_last = hook.tree and statement is hook.tree.body[-1]
        match statement:
            case ast.Return(value=ast.expr() as value) if not sets and _is_new(value, meant):
                yield f"{hook.at(statement)} returns a new {meant}, and Airbed uses no result of it. {remedy}"
            case ast.Expr(value=value) if _is_new(value, meant) or _compares(value, meant):
                yield f"{hook.at(statement)} computes a value and throws it away. {remedy}"
            case ast.Assign(targets=[ast.Name(id=name)]) if is_last and not sets:
                if name.lower() == meant.lower():
                    yield f"{hook.at(statement)} sets a local variable {name}, which is then lost. {remedy}"


def _is_new(value: ast.expr, name: str) -> bool:
    """Whether it is a precoder or a combiner, by the function that gives it or the sum that it is."""
    if isinstance(value, ast.BinOp) and not isinstance(value.op, ast.MatMult | ast.Sub):
        return any(of_self(side, name) or _is_new(side, name) for side in (value.left, value.right))
    return called(value) in NEW_ARRAYS and isinstance(getattr(value, "func", None), ast.Name)


def _compares(value: ast.expr, name: str) -> bool:
    return isinstance(value, ast.Compare) and of_self(value.left, name)


def _returned_by_prepare(role: Role) -> Iterator[str]:
    hook = role.own_hook("prepare")
    if not (hook and hook.tree) or stores(hook) or any(may_set(role, [hook], x) for x in _SCORED[role.name]):
        return
    match hook.tree.body[-1]:
        case ast.Return(value=ast.Call(func=method)) if of_self(method) or of_super(method):
            pass
        case ast.Return(value=ast.Call() | ast.BinOp() | ast.Dict() | ast.Tuple()) as last:
            yield f"{hook.at(last)} returns a value, and Airbed uses no result of it. Store it in self."


def _block_not_kept(ue: Role) -> Iterator[str]:
    """Only the default `learn` keeps the downlink block."""
    learn = ue.own_hook("learn")
    if not learn or may_set(ue, ue.own, "Y"):
        return
    for method in (*ue.named("uplink")[:1], learn):
        operations = (node for node in method.nodes if isinstance(node, ast.BinOp))
        if any(of_self(side, "Y") for node in operations for side in (node.left, node.right)):
            yield (
                f"{learn.at()} does not keep its block, so self.Y stays zero, and {method.name}() computes "
                "with that. Add self.Y = Y."
            )


def _sent_and_not_scored(bs: Role) -> Iterator[str]:
    """A precoder under another name, which only a `downlink` of its own sends."""
    downlink = bs.own_hook("downlink")
    if not downlink or may_set(bs, bs.methods, "W"):
        return
    designed = [node.attr for method in bs.named("start", "update") for node in stores(method)]
    for node in downlink.nodes if designed else ():
        if of_self(node, *designed):
            yield (
                f"{downlink.at(node)} sends {ast.unparse(node)}, but Airbed scores self.W, and "
                f"{bs.kind.__name__} never sets that. Keep the precoder in self.W."
            )


def _kept_in_the_class(role: Role) -> Iterator[str]:
    """Every node and every batch in a process would add to the same list or array."""
    assigned = {node.attr for method in role.methods for node in _plain_stores(method)}
    for method in role.own:
        for node in method.nodes:
            match node:
                case ast.AugAssign(target=ast.Attribute() as grown):
                    pass
                case ast.Call(func=ast.Attribute(value=ast.Attribute() as grown, attr="append" | "extend")):
                    pass
                case _:
                    continue
            shared = isinstance(getattr(role.kind, grown.attr, None), list | np.ndarray)
            if of_self(grown) and shared and grown.attr not in assigned:
                yield (
                    f"{method.at(node)} adds to self.{grown.attr}, which belongs to the class, so other "
                    f"nodes and drops would share it. Make it in prepare(): self.{grown.attr} = …"
                )


def _plain_stores(method: Method) -> list[ast.Attribute]:
    added_to = [node.target for node in method.nodes if isinstance(node, ast.AugAssign)]
    return [node for node in stores(method) if node not in added_to]
