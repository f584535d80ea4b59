"""A scheme with a CPU: it gets every BS's channel estimate once, and sends back zero-forcing precoders.

Run it with:  airbed run --scheme examples/cpu_zero_forcing.py --audit
"""

import numpy as np

from nodes.maths import energy, herm
from nodes.scheme import DL, SOUNDING, BaseStation, CentralUnit, Scheme, backhaul


class BS(BaseStation):
    def backhaul(self, phase, heard):
        # The channels to each UE's first antenna, which sent the sounding: [D, M, K].
        return {"cpu": heard.Y["sounding"] @ self.P / (self.tau * np.sqrt(self.setup.ue_power))}

    def start(self, heard):
        if "precoders" in heard.backhaul:  # if the CPU's answer is lost, this BS stays silent
            self.W = heard.backhaul["precoders"]["cpu"]


class CPU(CentralUnit):
    def backhaul(self, phase, heard):
        estimates = heard.backhaul.get("channels", {})  # by sender; a lost one is missing
        if not estimates:
            return {}
        W = np.linalg.pinv(herm(np.concatenate(list(estimates.values()), axis=1)))  # [D, ΣM, K]
        ends = np.cumsum([H.shape[1] for H in estimates.values()])
        parts = np.split(W, ends[:-1], axis=1)
        # One scale for all BSs keeps the nulls. The busiest BS is then at its limit.
        busiest = np.max([energy(part) for part in parts], axis=0)
        scale = np.sqrt(self.setup.bs_power / busiest)[:, None, None]
        return {bs: scale * part for bs, part in zip(estimates, parts, strict=True)}


SCHEME = Scheme(
    name="cpu-zero-forcing",
    summary="Zero-forcing at a CPU, from one sounding",
    bs=BS,
    cpu=CPU,
    start=(SOUNDING, backhaul("channels", sender="bs"), backhaul("precoders", sender="cpu")),
    iteration=(DL,),
)
