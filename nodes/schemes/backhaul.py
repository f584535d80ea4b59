"""Algorithm 2 of the paper: distributed precoding, with the cross terms sent over a backhaul.

A BS needs only the sum of the others' terms. So the CPU adds them up, which takes 2B messages an
iteration where a full mesh would take B(B − 1). It computes nothing else.
"""

from collections.abc import Mapping

import numpy as np

from nodes.maths import herm, solve_bounded
from nodes.scheme import DL, UL1, BaseStation, CentralUnit, Complex, Heard, LimitedUE, Scheme, backhaul

from .ota import step_size

FIRST_STEP = 0.2  # shorter than that of `ota`, as the terms are an iteration old


class BS(BaseStation):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        return {"cpu": herm(heard.unscaled("ul1")) @ self.W}  # S.4: Y₁ᴴ W, [D, τ, ΣS]

    def update(self, heard: Heard) -> None:
        if "sums" not in heard.backhaul:
            return
        # S.5: R = Y₁ (P − Σ_others Y₁ᴴ W)/τ.
        Y1, A = self.covariance(heard)
        R = Y1 @ (self.P * np.sqrt(self.weights) - heard.backhaul["sums"]["cpu"]) / self.tau
        alpha = step_size(self.setup, heard.iteration, FIRST_STEP)
        self.W = (1 - alpha) * self.W + alpha * solve_bounded(A, R, self.power)


class CPU(CentralUnit):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        terms = heard.backhaul.get("terms", {})  # a term that has not come yet counts as zero
        total = sum(terms.values(), np.zeros((self.drops, self.tau, len(self.weights)), np.complex128))
        return {bs: total - terms.get(bs, 0) for bs in self.setup.nodes[: self.setup.bs]}


SCHEME = Scheme(
    name="backhaul",
    summary="The paper's Algorithm 2: cross terms travel over a backhaul",
    bs=BS,
    ue=LimitedUE,
    cpu=CPU,
    iteration=(DL, UL1, backhaul("terms", "bs"), backhaul("sums", "cpu")),
    backhaul_delay=1,
    streams=True,
)
