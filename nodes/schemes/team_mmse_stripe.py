"""Team MMSE on a radio stripe, where each BS also knows what those before it pass on.

It is from the same paper as `team_mmse.py`, which has F_b and Q_b. Planning runs backwards from Π_B = 0, and
each drop forwards from S_1 = I:

    U_b = (I − Π_b Q_b)⁻¹ (I − Π_b),   Π_{b−1} = E[Q_b U_b] + Π_b E[I − Q_b U_b],
    T_b = F_b U_b S_b,                 S_{b+1} = (I − Q_b U_b) S_b.

The CPU at the stripe's end only sets each stream's downlink power.
"""

import numpy as np

from nodes.maths import within_power
from nodes.scheme import DL, SOUNDING, CentralUnit, Complex, Heard, Outgoing, Scheme, backhaul

from .parts.sounded import OneAntennaUE, amplitudes, column_energies
from .team_mmse import SAMPLES, TeamMember, check


class BS(TeamMember):
    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        identity = np.eye(len(self.weights))
        Pi = heard.previous("statistics")
        if Pi is None:  # no BS after this one has been heard
            Pi = 0 * identity
        if phase == "statistics":
            FU, H = self.team_stage(self.sample_channels(SAMPLES)[1][0], Pi)
            QU = self.mean_product(H, FU)
            return {"next": QU + Pi @ (identity - QU)}
        S = heard.previous("stripe")
        if S is None:
            S = identity
        FU, H = self.team_stage(self.estimate_channels(heard), Pi)
        self.V = FU @ S
        return {"next": S - H @ self.V, "cpu": {"energies": column_energies(self.V)}}

    def team_stage(self, estimates: Complex, Pi: Complex) -> tuple[Complex, Complex]:
        """F U and H. As Q = H F, F U = (I − F Π H)⁻¹ F (I − Π), whose system has only M rows."""
        F, H = self.local_stage(estimates)
        F_Pi = F @ Pi
        return np.linalg.solve(np.eye(self.M) * (1 + 1e-12) - F_Pi @ H, F - F_Pi), H

    def start(self, heard: Heard) -> None:
        if factors := heard.backhaul.get("powers", {}).get("cpu"):
            self.W = within_power(self.V * factors["amplitudes"][:, None], self.power)


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        told = heard.backhaul.get("stripe")
        if not told:
            return {}
        energies = np.stack([own["energies"] for own in told.values()], axis=1)
        factors = amplitudes(energies, self.weights, self.setup.bs_power)
        return {bs: {"amplitudes": factors} for bs in told}


SCHEME = Scheme(
    name="team-mmse-stripe",
    summary="Team MMSE on a stripe: each BS passes one matrix on to the next in every drop",
    bs=BS,
    ue=OneAntennaUE,
    cpu=CPU,
    planning=(backhaul("statistics", "bs", chain="down"),),
    start=(SOUNDING, backhaul("stripe", "bs", chain="up"), backhaul("powers", "cpu")),
    iteration=(DL,),
    streams=True,
    reuse=True,
    check=check,
)
