"""Showing from a scheme's code that its drops may share a batch under independent losses.

A node that misses a block in some drops is still called on the whole batch, and its changes are undone in
those drops (`nodes.interface.state`). That gives the numbers of single drops if:

1. No drop's row ever enters another's, and no branch or loop depends on a row or on the number of drops.
2. All that the methods change is arrays in `self`, each with a row for each drop and always of one shape.

Neither can be seen by watching a run: `if not self.W.any()` looks like any other line. So `reader.py` follows
every path through the methods, with the `values.py` that stand for arrays in any batch. It knows only the
operations of `operations.py` and the members of `members.py`. At anything else it gives up, and the run takes
one drop at a time. So a gap in those tables costs time, and never a number.
"""

from nodes.interface.state import shares_batches
from nodes.loading.sharing.reader import read_class
from nodes.loading.sharing.values import NotShown
from nodes.loading.slips.program import Program


def may_share_batches(program: Program) -> bool:
    """Whether its BSs and its UEs each promise it, or are shown to."""
    try:
        for kind in (program.scheme.bs, program.scheme.ue):
            if not shares_batches(kind):
                read_class(program, kind)
    except (NotShown, RecursionError):
        return False
    return True
