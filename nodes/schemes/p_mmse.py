"""Partial MMSE at the CPU, as in "Foundations of User-Centric Cell-Free Massive MIMO".

That book is by Demir, Björnson and Sanguinetti (2021). On all the antennas that serve k,

    v_k = (Σ_i p_i (ĥ_i ĥ_iᴴ + C_i) + σ²I)⁻¹ ĥ_k √p_k,

with the sum over the streams that share a BS with k. The downlink has the same directions.
"""

import numpy as np

from nodes.maths import herm, within_power
from nodes.scheme import DL, SOUNDING, BaseStation, CentralUnit, Complex, Heard, Outgoing, Scheme, backhaul

from .parts.sounded import OneAntennaUE, amplitudes, check_pilots, column_energies


class BS(BaseStation):
    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        snr = self.sounding_powers / self.setup.bs_noise  # in these units, p and σ² are 1
        if phase == "statistics":
            serves = np.repeat(self.serves, self.setup.streams, axis=1)
            return {"cpu": {"C": self.error_covariance * snr[:, None, None], "serves": serves}}
        return {"cpu": self.estimate_channels(heard) * np.sqrt(snr)}

    def start(self, heard: Heard) -> None:
        if design := heard.backhaul.get("design", {}).get("cpu"):
            own = np.repeat(self.serves[0], self.setup.streams)
            self.V = np.zeros_like(self.W)
            self.V[:, :, own] = design["V"]
            self.W[:, :, own] = design["V"] * design["amplitudes"][:, None]
            self.W = within_power(self.W, self.power)  # a quantised backhaul can round it up


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        known = self.plan.get("statistics", {})
        estimates = {bs: h for bs, h in heard.backhaul.get("estimates", {}).items() if bs in known}
        if not estimates:
            return {}
        # A smaller BS is padded with antennas that hear nothing.
        M = max(self.setup.bs_antennas)
        H = np.zeros((self.drops, len(estimates), M, len(self.weights)), complex)
        C = np.zeros((len(estimates), len(self.weights), M, M), complex)
        for b, (bs, h) in enumerate(estimates.items()):
            M_b = h.shape[1]
            H[:, b, :M_b] = h
            C[b, :, :M_b, :M_b] = known[bs]["C"][0]
        serves = np.array([known[bs]["serves"][0] > 0 for bs in estimates])

        V = np.zeros_like(H)
        for cluster in np.unique(
            serves.T[serves.any(axis=0)], axis=0
        ):  # one solution serves all that have it
            streams = np.flatnonzero((cluster == serves.T).all(axis=1))
            stations = np.flatnonzero(cluster)
            near = np.flatnonzero(serves[stations].any(axis=0))
            v = combiners(H[:, stations][..., near], C[stations][:, near], near[:, None] == streams)
            V[:, stations[:, None], :, streams] = v.transpose(1, 3, 0, 2)
        factors = amplitudes(column_energies(V), self.weights, self.setup.bs_power)
        return {
            bs: {"V": V[:, b, : h.shape[1]][..., serves[b]], "amplitudes": factors[:, serves[b]]}
            for b, (bs, h) in enumerate(estimates.items())
            if serves[b].any()
        }


def combiners(H: Complex, C: Complex, wanted: Complex) -> Complex:
    """(H Hᴴ + Λ)⁻¹ H `wanted`, for H [D, BS, M, L] and the block-diagonal Λ = Σ_i C_i + I.

    It is computed as Λ⁻¹ H (Hᴴ Λ⁻¹ H + I)⁻¹ `wanted`, whose system has only L rows.
    """
    D, B, M, L = H.shape
    G = (np.linalg.inv(C.sum(axis=1) + np.eye(M)) @ H).reshape(D, B * M, L)
    V: Complex = G @ np.linalg.solve(herm(H.reshape(D, B * M, L)) @ G + np.eye(L), wanted)
    return V.reshape(D, B, M, -1)


SCHEME = Scheme(
    name="p-mmse",
    summary="The cell-free book's partial MMSE: a CPU gets the estimates of every drop",
    bs=BS,
    ue=OneAntennaUE,
    cpu=CPU,
    planning=(backhaul("statistics", "bs"),),
    start=(SOUNDING, backhaul("estimates", "bs"), backhaul("design", "cpu")),
    iteration=(DL,),
    streams=True,
    reuse=True,
    check=check_pilots,
)
