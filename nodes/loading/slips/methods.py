"""Slips that leave a method uncalled: its name, its class, its indentation or its kind."""

import ast
import inspect
from collections.abc import Iterator

from airlink.names import BS, UE
from airlink.wire.messages import UPLINK
from nodes.interface.roles import BaseStation, NodeBase
from nodes.loading.slips.program import (
    HOOKS,
    Definition,
    Method,
    Program,
    Role,
    is_own,
    nearly,
    place,
    takes_self,
)

_DEFERRING = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)


def slips(program: Program) -> Iterator[str]:
    yield from _outside_a_class(program)
    for role in program.roles.values():
        for hook in filter(None, map(role.own_hook, HOOKS[role.name])):
            if any(defers(getattr(role.kind, hook.name)) for defers in _DEFERRING):
                yield f"{hook.at()} has `async` or `yield`, so a call would not run it. Make it a plain def."
        for method in _uncalled(program, role):
            yield from _misnamed(role, method)
    yield from _with_no_update(program)


def _uncalled(program: Program, role: Role) -> Iterator[Method]:
    """The author's public methods that override nothing, and that nothing mentions."""
    named = {node.id for node in program.nodes if isinstance(node, ast.Name)}  # as in `update = Update`
    for method in role.own:
        name = method.name
        overrides = sum(name in vars(kind) for kind in role.kind.__mro__) > 1
        aliased = name in named and sum(one.function is method.function for one in role.methods) > 1
        if not (name.startswith("_") or overrides or aliased or program.uses(role, name)):
            yield method


def _misnamed(role: Role, method: Method) -> Iterator[str]:
    order = role.kind.__mro__
    written = {name for kind in order[: order.index(method.owner) + 1] for name in vars(kind)}
    inherited = {*HOOKS[role.name], *(one.name for one in role.methods if not one.name.startswith("_"))}
    others = [other for other, hooks in HOOKS.items() if method.name in hooks]
    # A mixin may serve both roles, and a `report(self)` may be for debugging.
    if others and method.parameters and issubclass(method.owner, NodeBase):
        yield (
            f"{method.at()} is never called: it is a method of a {others[0].upper()}, and this is a "
            f"{role.name.upper()}. Move it, or rename it to one of {', '.join(HOOKS[role.name])}."
        )
    elif not others and (meant := nearly(method.name, inherited - written)):
        yield f"{method.at()} is never called. Rename it to {meant}, or delete it."


def _outside_a_class(program: Program) -> Iterator[str]:
    nodes = list(ast.walk(program.tree))
    named = {node.id for node in nodes if isinstance(node, ast.Name)} | program.words
    hooks = {hook for hooks in HOOKS.values() for hook in hooks} - named
    for outer in (node for node in nodes if isinstance(node, ast.Module | Definition)):
        for node in outer.body:
            if not isinstance(node, Definition) or node.decorator_list:
                continue
            if node.name in hooks and takes_self(node):
                yield (
                    f"{place(program.source.path, node.lineno)} {node.name}() is never called, as it is no "
                    "method of a class. Indent it as the other methods of its class."
                )


def _with_no_update(program: Program) -> Iterator[str]:
    """The BSs would pass over every uplink. That is meant only if nothing was written for those."""
    bs = program.roles[BS]
    has_uplinks = any(phase.kind == UPLINK for phase in program.scheme.iteration)
    if not has_uplinks or bs.overrides("update", "backhaul"):
        return
    for method in bs.own:
        is_spare = not (hasattr(BaseStation, method.name) or program.uses(bs, method.name))
        if is_spare and method.parameters == ["heard"]:
            yield (
                f"{method.at()} is never called, and {bs.kind.__name__} has no update(), so W would never "
                "change. Rename it to update, or call it from there."
            )
    if is_own(bs.kind) and (uplink := program.roles[UE].own_hook("uplink")):
        yield (
            f"{uplink.at()} sends blocks that no BS would use, as {bs.kind.__name__} has no update(). "
            "Write one."
        )
