"""The downlink's energy efficiency in bit/J: the bits that the UEs get, over the energy that the BSs draw.

    airbed run --score examples/scores/energy_efficiency.py

Papers differ up to 30-fold in the constants below. Copy this file, and put in yours.
"""

import numpy as np

AMPLIFIER_EFFICIENCY = 0.4
ANTENNA_W = 0.2  # the circuits of each antenna
FRONTHAUL_W = 0.825  # each BS's link, whatever it carries
TRAFFIC_W_PER_GBPS = 0.25  # on each such link

UNITS = {"energy_efficiency": "bit/J", "power_drawn": "W"}


def score(batch):
    bps = batch.rates * batch.prelog * batch.bandwidth_mhz * 1e6  # [drop, ue]

    sent_w = np.sum(np.abs(batch.W) ** 2, axis=-2)  # [drop, bs, stream]
    if batch.setup.wideband:
        sent_w = sent_w.mean(axis=1)  # over the subcarriers
    # A BS's link carries the data of each UE that it sends to.
    sends_to = sent_w @ (batch.ue_of_stream[:, None] == np.arange(batch.setup.ues)) > 0  # [drop, bs, ue]
    traffic_gbps = np.sum(sends_to * bps[:, None], axis=2) / 1e9

    each_w = (
        sent_w.sum(axis=2) / AMPLIFIER_EFFICIENCY
        + ANTENNA_W * np.array(batch.setup.bs_antennas)
        + FRONTHAUL_W
        + TRAFFIC_W_PER_GBPS * traffic_gbps
    )
    drawn_w = np.sum(each_w * batch.bs_heard, axis=1)  # a BS that is not heard counts as switched off
    efficiency = np.divide(bps.sum(axis=1), drawn_w, out=np.zeros_like(drawn_w), where=drawn_w > 0)
    return {"energy_efficiency": efficiency, "power_drawn": drawn_w}
