"""Algorithm 1 of the paper: a CPU designs every precoder from one estimate of every channel."""

import math
from collections.abc import Mapping

import numpy as np

from nodes.maths import at_power, combiner, dft_columns, herm, solve_joint, within_power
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


def sounding_pilots(node: BaseStation | UserEquipment) -> Complex:
    """A pilot for each UE antenna, [D or 1, τ, ΣN].

    On subcarriers, a delay leaks a tone into the next ones that have the same code over the OFDM symbols. A
    leak into another UE's estimate does more harm than one into the same UE's. So a UE's antennas are
    neighbours.
    """
    setup = node.setup
    if setup.subcarriers == 1 or setup.random_pilots:
        return node.antenna_pilots
    antennas = sum(setup.ue_antennas)
    symbols = node.tau // setup.subcarriers
    code, place = np.divmod(np.arange(antennas), math.ceil(antennas / symbols))
    return dft_columns(node.tau, (place * symbols + code)[None])


class UE(UserEquipment):
    def sounding(self, phase: str) -> Complex:
        # S.1: √(ρ_UE/N) P_kᴴ, a pilot from each antenna.
        first = sum(self.setup.ue_antennas[: self.index])
        X: Complex = np.sqrt(self.power / self.N) * herm(sounding_pilots(self)[:, :, first : first + self.N])
        return np.broadcast_to(X, self.Y.shape)


class BS(BaseStation):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        # S.2: least-squares estimates of H_bk for all k, side by side: [D, M, ΣN].
        N = np.repeat(self.setup.ue_antennas, self.setup.ue_antennas)
        return {
            "cpu": heard.Y["sounding"] @ sounding_pilots(self) / (self.tau * np.sqrt(self.setup.ue_power / N))
        }

    def start(self, heard: Heard) -> None:
        if "precoders" in heard.backhaul:
            self.W = within_power(heard.backhaul["precoders"]["cpu"], self.power)


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        estimates = heard.backhaul.get("channels")
        if not estimates:
            return {}
        M = tuple(H_b.shape[1] for H_b in estimates.values())
        stacked = np.concatenate(list(estimates.values()), axis=1)
        W = self.design(np.split(stacked, np.cumsum(self.setup.ue_antennas)[:-1], axis=2), M)
        return dict(zip(estimates, np.split(W, np.cumsum(M)[:-1], axis=1), strict=True))  # S.4

    def design(self, H: list[Complex], M: tuple[int, ...]) -> Complex:
        """W [D, ΣM, ΣS], from each UE's channel H_k [D, ΣM, N] to the BSs, which have M antennas."""
        # S.3: alternate between the combiners and the precoders, from the matched filter.
        setup = self.setup
        root = np.sqrt(self.weights)
        h = np.concatenate([H_k[:, :, :S] for H_k, S in zip(H, setup.streams, strict=True)], axis=2)
        W = np.concatenate([at_power(h_b, setup.bs_power) for h_b in np.split(h, np.cumsum(M)[:-1], 1)], 1)
        duals = None
        for _ in range(max(1, int(setup.options["alternations"]))):
            v = self.combiners(H, W, setup.ue_noise)
            h = np.concatenate([H_k @ v_k for H_k, v_k in zip(H, v, strict=True)], axis=2)
            W, duals = solve_joint(h * root, np.diag(root + 0j), M, setup.bs_power, duals, DUAL_STEPS)
        return W

    def combiners(self, H: list[Complex], W: Complex, noise: float) -> list[Complex]:
        """Each UE's MMSE combiners [D, N, S]."""
        streams = len(self.weights)
        own = np.split(np.eye(streams, dtype=complex), np.cumsum(self.setup.streams)[:-1], axis=1)
        return [combiner(herm(H_k) @ W, unit, noise / streams) for H_k, unit in zip(H, own, strict=True)]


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
    streams=True,
)
