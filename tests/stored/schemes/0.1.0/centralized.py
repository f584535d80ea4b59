"""Algorithm 1 of the paper: a CPU designs every precoder from one estimate of every channel."""

from collections.abc import Mapping

import numpy as np

from nodes.maths import at_power, combiner, herm, solve_joint, within_power
from nodes.scheme import (
    DL,
    SOUNDING,
    BaseStation,
    CentralUnit,
    Complex,
    Heard,
    Scheme,
    UserEquipment,
    backhaul,
)

DUAL_STEPS = 30  # per alternation; the duals carry over


class UE(UserEquipment):
    def sounding(self, phase: str) -> Complex:
        # S.1: √(ρ_UE/N) P_kᴴ, a pilot from each antenna.
        first = sum(self.setup.ue_antennas[: self.index])
        X: Complex = np.sqrt(self.power / self.N) * herm(self.antenna_pilots[:, :, first : first + self.N])
        return np.broadcast_to(X, self.Y.shape)


class BS(BaseStation):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        # S.2: least-squares estimates of H_bk for all k, side by side: [D, M, ΣN].
        N = np.repeat(self.setup.ue_antennas, self.setup.ue_antennas)
        return {
            "cpu": heard.Y["sounding"] @ self.antenna_pilots / (self.tau * np.sqrt(self.setup.ue_power / N))
        }

    def start(self, heard: Heard) -> None:
        if "precoders" in heard.backhaul:
            self.W = within_power(heard.backhaul["precoders"]["cpu"], self.power)


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        estimates, setup = heard.backhaul.get("channels"), self.setup
        if not estimates:
            return {}
        M = tuple(H_b.shape[1] for H_b in estimates.values())
        first = np.cumsum((0, *setup.ue_antennas[:-1]))
        H = np.split(np.concatenate(list(estimates.values()), axis=1), first[1:], axis=2)  # H_k, UE by UE

        # S.3: alternate between the combiners and the precoders, from the matched filter.
        W = np.concatenate([at_power(H_b[:, :, first], setup.bs_power) for H_b in estimates.values()], axis=1)
        HH, unit, root = [herm(H_k) for H_k in H], np.eye(setup.ues, dtype=complex), np.sqrt(self.weights)
        duals = None
        for _ in range(max(1, int(setup.options["alternations"]))):
            v = [combiner(HH[k] @ W, unit[:, k, None], setup.ue_noise / setup.ues) for k in range(setup.ues)]
            h = np.concatenate([H_k @ v_k for H_k, v_k in zip(H, v, strict=True)], axis=2)
            W, duals = solve_joint(h * root, unit * root, M, setup.bs_power, duals, DUAL_STEPS)
        return dict(zip(estimates, np.split(W, np.cumsum(M)[:-1], axis=1), strict=True))  # S.4


SCHEME = Scheme(
    name="centralized",
    summary="The paper's Algorithm 1: a CPU gets every channel estimate once",
    bs=BS,
    ue=UE,
    cpu=CPU,
    start=(SOUNDING, backhaul("channels", "bs"), backhaul("precoders", "cpu")),
    iteration=(DL,),
    options={"alternations": 10},
    antenna_pilots=True,
)
