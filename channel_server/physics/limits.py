"""Holding senders to their power limit."""

import numpy as np

from airlink.arrays import Real
from airlink.settings import POWER_MARGIN


def allowed_share(power: Real, limit: float) -> Real:
    """The share of each power that keeps the limit: exactly 1, unless it is over by more than the margin."""
    return np.divide(limit, power, out=np.ones_like(power), where=power > limit * (1 + POWER_MARGIN))


def data_share(power: Real, share_of_W: Real, limit: float) -> Real:
    """The same for data blocks [drop, bs], which follow their W and then back off together.

    A finite run of symbols takes a block a few percent over the power of its W. Scaling each BS by its
    own few percent would undo the cancellation of interference between them.
    """
    common: Real = allowed_share(power * share_of_W, limit).min(axis=1, keepdims=True)
    return share_of_W * common
