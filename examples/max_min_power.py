"""Max-min uplink power control at the CPU, on supplied gains.

    python examples/max_min_power.py

The combiners, the closed form of the SINR and the three-slope model are those of Ngo, Ashikhmin, Yang,
Larsson and Marzetta, "Cell-Free Massive MIMO Versus Small Cells" (2017).
"""

import numpy as np

from nodes.maths import at_power, herm
from nodes.scheme import DL, BaseStation, CentralUnit, Scheme, UserEquipment, backhaul


class BS(BaseStation):
    def backhaul(self, phase, heard):
        return {"cpu": self.R[:, :, 0, 0].real}  # β [1, K]

    def start(self, heard):
        self.V = self.estimate_channels(heard)  # maximum ratio
        self.W = at_power(self.V, self.power)


class CPU(CentralUnit):
    def backhaul(self, phase, heard):
        if "gains" not in self.plan:
            return {}
        beta = np.concatenate(list(self.plan["gains"].values())) * self.setup.ue_power / self.setup.bs_noise
        shared = np.abs(herm(self.P) @ self.P)[0] ** 2 / self.tau**2  # 1 where two UEs have one pilot
        ratio = self.tau * beta / (self.tau * beta @ shared + 1)
        gamma = ratio * beta  # the estimates' power, [BS, UE]
        # SINR_k = η_k coherent_kk / (Σ_j η_j interference_kj + Σ_b γ_bk)
        coherent = (ratio.T @ beta) ** 2 * shared
        signal = coherent.diagonal()
        interference = coherent - np.diag(signal) + gamma.T @ beta
        eta = np.ones(self.setup.ues)
        for _ in range(200):  # at the fixed point all SINRs are equal, and one UE is at full power
            eta = (interference @ eta + gamma.sum(axis=0)) / signal
            eta /= eta.max()
        return {f"ue-{k}": [share] for k, share in enumerate(eta)}


class UE(UserEquipment):
    def prepare(self):
        if "powers" in self.plan:  # one that is not told keeps its full power
            self.x = np.sqrt(self.power * self.plan["powers"]["cpu"])[:, None, None]


def check(setup):
    several = max(setup.bs_antennas + setup.ue_antennas) > 1
    return "max-min-power is for BSs and UEs of one antenna." if several else None


SCHEME = Scheme(
    name="max-min-power",
    summary="Maximum ratio, with max-min uplink powers that the CPU plans",
    bs=BS,
    ue=UE,
    cpu=CPU,
    planning=(backhaul("gains", "bs"), backhaul("powers", "cpu")),
    iteration=(DL,),
    reuse=True,
    check=check,
)


def three_slope(rng, setups, bs, ues):
    """Gains in dB [set-up, bs, ue], at 1.9 GHz in a square of 1 km that wraps around."""
    gap = np.abs(rng.random((setups, bs, 1, 2)) - rng.random((setups, 1, ues, 2)))
    km = np.linalg.norm(np.minimum(gap, 1 - gap), axis=-1)
    loss = 140.7 + 15 * np.log10(np.maximum(km, 0.05)) + 20 * np.log10(np.maximum(km, 0.01))
    return -loss + 8 * rng.standard_normal(km.shape) * (km > 0.05)


if __name__ == "__main__":
    import airbed

    rng = np.random.default_rng(1)
    setups = {"gain_db": three_slope(rng, 3, 100, 40), "pilot": np.arange(40) % 20}
    network = {"bs_antennas": 1, "ue_antennas": 1, "bs_noise_dbm": -92, "ue_noise_dbm": -92}
    common = {"settings": {"network": network, "channel.realisations": 1000}, "backend": "memory", "seed": 1}
    for name, scheme in (("Full power", "mr"), ("Max-min", __file__)):
        result = airbed.run(scheme=scheme, setups=setups, uplink=True, iterations=1, **common)
        rates = result.uplink_hardening_rates  # [set-up, ue]
        print(f"{name:10}  weakest UE {rates.min(axis=1).mean():.2f}, mean {rates.mean():.2f} bps/Hz")
