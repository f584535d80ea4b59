"""The scenario's keys that only a scheme's own code can follow, and that this scheme's code does not."""

import ast
from collections.abc import Iterator

from airlink.names import BS
from nodes.loading.slips.program import Program, is_own


def ignored_keys(program: Program) -> Iterator[str]:
    """None where it builds on another scheme, whose helpers may follow them."""
    inherits = any(not is_own(one.owner) for role in program.roles.values() for one in role.methods)
    if inherits or any(name.startswith("nodes.schemes") for name in program.source.imported):
        return
    read = [node for node in program.nodes if isinstance(node, ast.Attribute)]
    # A node's own `self.step` is not the scenario's.
    names = {node.attr for node in read if ast.unparse(node) != "self.step"}
    if "step" not in names:
        yield "training.step"
    if program.roles[BS].overrides("start") and not names & {"start", "random_start"}:
        yield "training.start"


def sends_its_precoder(program: Program) -> bool:
    """Whether a `downlink` of its own returns the default block in some case, as after a phase of pilots."""
    method = program.roles[BS].own_hook("downlink")
    returns = (node for node in method.nodes if isinstance(node, ast.Return)) if method else ()
    return any(ast.unparse(node) == "return super().downlink()" for node in returns)
