"""Algorithm 3 of the paper: a CPU gets every UL-1 block in each iteration, and solves for all of W."""

from collections.abc import Mapping

import numpy as np

from nodes.maths import solve_joint, within_power
from nodes.scheme import DL, UL1, BaseStation, CentralUnit, Complex, Heard, LimitedUE, Real, Scheme, backhaul

DUAL_STEPS = 15  # per iteration; the duals carry over


class BS(BaseStation):
    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        return {"cpu": heard.unscaled("ul1")}  # S.5

    def update(self, heard: Heard) -> None:
        if "precoders" in heard.backhaul:  # S.1
            alpha = self.setup.step or 1.0
            self.W = (1 - alpha) * self.W + alpha * within_power(
                heard.backhaul["precoders"]["cpu"], self.power
            )


class CPU(CentralUnit):
    def prepare(self) -> None:
        self.duals: Real | None = None
        self.senders: list[str] = []

    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        blocks = heard.backhaul.get("blocks")
        if not blocks:
            return {}
        if list(blocks) != self.senders:
            self.senders = list(blocks)
            self.duals = None
        # S.6. The problem is convex only for λ_b ≥ σ²/β₁, so the duals here stand for λ_b − σ²/β₁ ≥ 0.
        M = tuple(Y_b.shape[1] for Y_b in blocks.values())
        Y1 = np.concatenate(list(blocks.values()), axis=1) / np.sqrt(self.tau)
        target = self.P * np.sqrt(self.weights / self.tau)
        W, self.duals = solve_joint(Y1, target, M, self.setup.bs_power, self.duals, DUAL_STEPS)
        return dict(zip(blocks, np.split(W, np.cumsum(M)[:-1], axis=1), strict=True))


SCHEME = Scheme(
    name="centralized-iterative",
    summary="The paper's Algorithm 3: a CPU gets every UL-1 block in each iteration",
    bs=BS,
    ue=LimitedUE,
    cpu=CPU,
    iteration=(DL, UL1, backhaul("blocks", "bs"), backhaul("precoders", "cpu")),
    streams=True,
)
