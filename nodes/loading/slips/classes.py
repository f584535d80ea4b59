"""Slips in which classes a scheme runs, and in whether its phases ever call them."""

import ast
from collections.abc import Iterator

from airlink.names import BS, CPU, UE
from airlink.wire.messages import UPLINK
from nodes.interface.phases import UL2
from nodes.interface.roles import NodeBase
from nodes.loading.slips.effects import called
from nodes.loading.slips.program import BASES, HOOKS, Program, Role, is_own, place

_DEFAULTS = {UE: "UserEquipment", CPU: "None"}


def slips(program: Program) -> Iterator[str]:
    for name in BASES:
        yield from _left_out(program, name)
    for role in program.roles.values():
        yield from _behind_the_base(role)
    yield from _with_no_phase(program)
    yield from _with_no_echo(program)


def _is_given(program: Program, field: str) -> bool:
    """Whether the scheme's code names that field of `Scheme`."""
    calls = (node for node in program.nodes if called(node) in ("Scheme", "replace"))
    return any(one.arg in (field, None) for node in calls for one in getattr(node, "keywords", ()))


def _is_named(tree: ast.Module, name: str) -> bool:
    """Whether the file does more with that class than define it, or take one of its members."""
    nodes = list(ast.walk(tree))
    definitions = (node for node in nodes if isinstance(node, ast.ClassDef) and node.name == name)
    idle = {inner for node in definitions for inner in ast.walk(node)}
    idle |= {node.value for node in nodes if isinstance(node, ast.Attribute)}
    return any(isinstance(node, ast.Name) and node.id == name and node not in idle for node in nodes)


def _left_out(program: Program, field: str) -> Iterator[str]:
    """A class that the file defines or imports and never names, where it runs none of its own instead."""
    chosen = getattr(program.scheme, field)
    is_default = chosen in (None, BASES[field])
    if not is_default and (not isinstance(chosen, type) or is_own(chosen)):
        return
    if is_default and field in _DEFAULTS and _is_given(program, field):
        return
    for node in ast.walk(program.tree):
        if isinstance(node, ast.ClassDef):
            name = node.name
        elif isinstance(node, ast.alias) and is_default:
            name = node.asname or node.name
        else:
            continue
        kind = vars(program.module).get(name)
        if not isinstance(kind, type) or kind in (chosen, BASES[field]):
            continue
        is_for_it = issubclass(kind, BASES[field]) or name == field.upper()
        if is_for_it and not _is_named(program.tree, name):
            instead = f"{chosen.__module__}.{chosen.__name__}" if not is_default else BASES[field].__name__
            effect = f"{instead} would run in its place" if chosen else "the run would have no CPU"
            otherwise = f"{field}={_DEFAULTS[field]}" if is_default and field in _DEFAULTS else ""
            yield (
                f"{place(program.source.path, node.lineno)} the class {name} is left out of Scheme(...), so "
                f"{effect}. Give it as {field}={name}. To do without it, "
                + (f"write {otherwise}." if otherwise else "delete it.")
            )


def _behind_the_base(role: Role) -> Iterator[str]:
    order = role.kind.__mro__
    for method in role.own:
        hidden = NodeBase in order[: order.index(method.owner)]
        if hidden and method.name in HOOKS[role.name] and not role.overrides(method.name):
            yield (
                f"{method.at()} is never called, as {BASES[role.name].__name__} has that method too and "
                f"comes first. Put {method.owner.__name__} first among the bases of {role.kind.__name__}."
            )


def _with_no_phase(program: Program) -> Iterator[str]:
    """A method that sends, where the scheme has no phase to send in. An inherited one may be spare."""
    scheme = program.scheme
    cabled = {one.sender for one in (*scheme.planning, *scheme.start, *scheme.iteration[1:])}
    for name, hook, has_phase, remedy in (
        (UE, "uplink", any(one.kind == UPLINK for one in scheme.iteration), "UL1 to `iteration`"),
        (BS, "backhaul", BS in cabled, 'backhaul("name", "bs") to its phases'),
        (CPU, "backhaul", CPU in cabled, 'backhaul("name", "cpu") to its phases'),
    ):
        role = program.roles.get(name)
        method = role.own_hook(hook) if role else None
        in_its_file = method and method.function.__code__.co_filename == program.source.path
        if role and method and in_its_file and not (has_phase or program.uses(role, hook)):
            start = " The start phases call sounding()." if name == UE else ""
            yield (
                f"{method.at()} is never called, as Scheme(...) has no phase for it. Add {remedy}, or "
                f"delete the method.{start}"
            )


def _with_no_echo(program: Program) -> Iterator[str]:
    """By default a UE sends in UL2 what it sent in UL1. A BS that reads UL2 was written for another UE."""
    if program.scheme.ue is not BASES[UE] or _is_given(program, UE) or UL2 not in program.scheme.iteration:
        return
    for method in program.roles[BS].named("update")[:1]:
        for node in method.nodes:
            if isinstance(node, ast.Constant) and node.value == UL2.name:
                yield (
                    f"{method.at(node)} reads the phase ul2, but Scheme(...) has no `ue`, and the default UE "
                    "only repeats ul1 there. Give it your UE's class. If you mean the repetition, write "
                    "ue=UserEquipment."
                )
