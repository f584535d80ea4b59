"""An author's slips: code that Python accepts, and that would silently run as something else than was meant.

A spelling alone is never taken for one. Each needs evidence too: that nothing calls the method, that nothing
reads the attribute, or that nothing can set the precoder. Code that cannot be read is taken as right.
"""

from itertools import chain

from nodes.loading.slips import classes, methods, names, values
from nodes.loading.slips.program import Program


def first_slip(program: Program) -> str:
    """Its place, what is wrong and the remedy. Empty if there is none."""
    found = chain(*(kind.slips(program) for kind in (classes, methods, values, names)))
    return next(found, "")
