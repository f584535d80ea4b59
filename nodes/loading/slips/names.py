"""Slips in the name of a phase or an option, where Python would take the other branch or the default."""

import ast
from collections.abc import Iterator

from nodes.interface.phases import Phase
from nodes.interface.scheme import PARTS
from nodes.loading.slips.program import Method, Program, nearly


def slips(program: Program) -> Iterator[str]:
    phases = {phase.name for part in PARTS for phase in getattr(program.scheme, part)}
    for role in program.roles.values():
        for hook in filter(None, map(role.own_hook, ("sounding", "uplink", "backhaul"))):
            yield from _of_phases(hook, phases)
        for method in role.own:
            yield from _of_options(program, method)


def _of_phases(hook: Method, phases: set[str]) -> Iterator[str]:
    compared = list(_compared_with_phase(hook))
    written = {node.value for node in compared if isinstance(node, ast.Constant)}
    for node in compared:
        match node:
            case ast.Name(id=name) if isinstance(hook.function.__globals__.get(name), Phase):
                yield (
                    f"{hook.at(node)} compares the phase's name with {name}, which is no text, so they are "
                    f"never equal. Write {name}.name."
                )
            case ast.Constant(value=str(name)) if name not in phases:
                if meant := nearly(name, phases - written):
                    yield f'{hook.at(node)} asks for the phase "{name}", and there is none. Write "{meant}".'


def _compared_with_phase(hook: Method) -> Iterator[ast.expr]:
    phase = hook.parameters[:1]
    for node in hook.nodes:
        match node:
            case ast.Compare(left=ast.Name(id=name), comparators=[other]) if name in phase:
                yield from getattr(other, "elts", [other])
            case ast.Match(subject=ast.Name(id=name), cases=cases) if name in phase:
                parts = (part for case in cases for part in ast.walk(case.pattern))
                yield from (part.value for part in parts if isinstance(part, ast.MatchValue))


def _of_options(program: Program, method: Method) -> Iterator[str]:
    """An option that is asked for with a default, beside a declared one that is asked for nowhere."""
    options = program.scheme.options
    for node in method.nodes:
        match node:
            case ast.Call(
                func=ast.Attribute(value=ast.Attribute(attr="options"), attr="get"),
                args=[ast.Constant(value=str(name)), *_],
            ) if name not in options:
                if meant := nearly(name, options.keys() - _asked_for(program)):
                    yield f'{method.at(node)} asks for an unknown option "{name}". Write "{meant}".'


def _asked_for(program: Program) -> Iterator[object]:
    for node in program.nodes:
        match node:
            case ast.Subscript(slice=ast.Constant(value=key)) | ast.Call(args=[ast.Constant(value=key), *_]):
                yield key
