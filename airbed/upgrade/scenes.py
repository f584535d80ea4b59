"""The scenes of a run on a channel file that was stored before results.npz had `scene`."""

import re

import numpy as np
from numpy.typing import NDArray

from airbed.config.scenario import Scenario


def scenes_of(scenario: Scenario, drops: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each drop is a scene if the axes say so. Otherwise all may be of one, and there is no interval."""
    channel = scenario.channel
    within = {"time"} if scenario.ofdm.subcarriers else {"time", "subcarrier"}
    named = set(re.findall(r"\w+", channel.axes.lower())) if channel.axes else within
    return np.zeros_like(drops) if (named & within) - set(channel.index or ()) else drops
