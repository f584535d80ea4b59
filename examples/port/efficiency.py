"""The score of one_script.py: the bits that each UE sends for a joule."""

import numpy as np

PRELOG = 1 - 4 / 200
BANDWIDTH, AMPLIFIER, CIRCUITS = 20e6, 0.4, 0.1  # Hz, its efficiency, W

UNITS = {"energy_efficiency": "Mbit/J"}


def score(batch):
    p = np.sum(np.abs(batch.x) ** 2, axis=2)  # [drop, ue]
    return {"energy_efficiency": PRELOG * BANDWIDTH * batch.uplink_rates / (p / AMPLIFIER + CIRCUITS) / 1e6}
