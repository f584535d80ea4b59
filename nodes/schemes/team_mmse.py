"""Team MMSE where each BS knows only its own channels.

It is from Miretti, Björnson and Gesbert, "Team MMSE Precoding with Applications to Cell-free Massive MIMO"
(2022). With the rows √p_k ĥ_bkᴴ/σ in H_b, and C_bk in the same units:

    F_b = (H_bᴴ H_b + Σ_k C_bk + I)⁻¹ H_bᴴ,   Q_b = H_b F_b,   T_b = F_b Z_b,

where planning solves Z_b + Σ_{j≠b} E[Q_j] Z_j = I. T_b combines, and gives the precoders their directions.
"""

import numpy as np

from nodes.maths import herm, within_power
from nodes.scheme import (
    DL,
    BaseStation,
    CentralUnit,
    Complex,
    Heard,
    Outgoing,
    PublicSettings,
    Scheme,
    backhaul,
)

from .parts.sounded import OneAntennaUE, amplitudes, check_pilots, coherent

SAMPLES = 1000
_LARGEST_PLAN = 4_000_000  # entries of all the Z_b, which the CPU sends at once


class TeamMember(BaseStation):
    """What both team schemes' BSs do."""

    def local_stage(self, estimates: Complex) -> tuple[Complex, Complex]:
        """F [·, M, ΣS] and H [·, ΣS, M], from ĥ [·, M, ΣS]."""
        snr = self.sounding_powers / self.setup.bs_noise
        H = herm(estimates * np.sqrt(snr))
        errors = np.sum(self.error_covariance * snr[:, None, None], axis=1)
        return np.linalg.solve(herm(H) @ H + errors + np.eye(self.M), herm(H)), H

    def mean_product(self, A: Complex, B: Complex) -> Complex:
        """E[A B] [1, ΣS, ΣS] from samples."""
        mean: Complex = np.tensordot(A, B, ([0, 2], [0, 1])) / len(A)
        return mean * coherent(self)


class BS(TeamMember):
    shares_batches = True

    def prepare(self) -> None:
        self.V = np.zeros_like(self.W)

    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        F, H = self.local_stage(self.sample_channels(SAMPLES)[1][0])
        return {"cpu": {"Q": self.mean_product(H, F), "FF": self.mean_product(herm(F), F)}}

    def start(self, heard: Heard) -> None:
        if plan := self.plan.get("weights", {}).get("cpu"):  # a BS that has none stays silent
            self.V = self.local_stage(self.estimate_channels(heard))[0] @ plan["Z"]
            self.W = within_power(self.V * plan["amplitudes"][:, None], self.power)


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        means = self.plan.get("statistics")
        if not means:
            return {}
        Q, FF = (np.concatenate([own[name] for own in means.values()]) for name in ("Q", "FF"))
        # (I − E[Q_b]) Z_b = I − Σ_j E[Q_j] Z_j, and the right side is the same for every b.
        identity = np.eye(len(self.weights))
        inverses = np.linalg.inv(identity * (1 + 1e-12) - Q)  # at a huge SNR, Q rounds to I
        Z = inverses @ np.linalg.inv(identity + np.sum(Q @ inverses, axis=0))
        energies = np.sum(Z.conj() * (FF @ Z), axis=1).real  # E‖T_b e_k‖²
        factors = amplitudes(energies[None], self.weights, self.setup.bs_power)
        return {bs: {"Z": Z[b, None], "amplitudes": factors} for b, bs in enumerate(means)}


def check(setup: PublicSettings) -> str | None:
    if (entries := setup.bs * sum(setup.streams) ** 2) <= _LARGEST_PLAN:
        return check_pilots(setup)
    return (
        f"Team MMSE plans a K×K matrix for each BS. That is {entries:,} entries here, and the limit is "
        f"{_LARGEST_PLAN:,}. Use fewer nodes, or lp-mmse with the option lsfd."
    )


SCHEME = Scheme(
    name="team-mmse",
    summary="Team MMSE: each BS uses its own estimates, and weights that are planned from statistics",
    bs=BS,
    ue=OneAntennaUE,
    cpu=CPU,
    planning=(backhaul("statistics", "bs"), backhaul("weights", "cpu")),
    iteration=(DL,),
    streams=True,
    reuse=True,
    check=check,
)
