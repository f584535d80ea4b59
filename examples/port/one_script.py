"""An uplink experiment in one script, as papers have them. docs/porting.md takes it to Airbed."""

import numpy as np

B, K, M, TAU = 12, 8, 2, 4  # BSs, UEs, antennas of a BS, pilots
POWER = 0.1  # W
NOISE = 10**-12.4  # W, which is −94 dBm
SETUPS, REALISATIONS = 20, 500
PRELOG = 1 - TAU / 200
BANDWIDTH, AMPLIFIER, CIRCUITS = 20e6, 0.4, 0.1  # Hz, its efficiency, W

rng = np.random.default_rng(1)
pilot = np.arange(K) % TAU


def draw_gains_db():
    distance = np.linalg.norm(400 * (rng.random((B, 1, 2)) - rng.random((1, K, 2))), axis=-1)
    return -34.5 - 38 * np.log10(distance + 10)


def gaussian(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def results(gain_db):
    """Each UE's uplink rate, and its energy efficiency in Mbit/J, as means over the fading."""
    beta = 10 ** (gain_db / 10)
    # Fractional power control: the weakest UE has the full power.
    strength = beta.sum(axis=0)
    p = POWER * np.sqrt(strength.min() / strength)
    # Fading, pilots at full power, and MMSE estimates.
    h = np.sqrt(beta)[..., None] * gaussian(REALISATIONS, B, K, M)
    shared = pilot[:, None] == pilot
    y = np.sqrt(TAU * POWER) * shared @ h + np.sqrt(NOISE) * gaussian(REALISATIONS, B, TAU, M)[:, :, pilot]
    estimate = y * (np.sqrt(TAU * POWER) * beta / (TAU * POWER * beta @ shared + NOISE))[..., None]
    # Maximum ratio, and the SINR.
    heard = p * np.abs(np.einsum("rbkm,rbjm->rkj", estimate.conj(), h)) ** 2
    signal = heard.diagonal(axis1=1, axis2=2)
    rest = heard.sum(axis=2) - signal + NOISE * (np.abs(estimate) ** 2).sum(axis=(1, 3))
    rate = np.log2(1 + signal / rest).mean(axis=0)
    return rate, PRELOG * BANDWIDTH * rate / (p / AMPLIFIER + CIRCUITS) / 1e6


if __name__ == "__main__":
    gain_db = np.array([draw_gains_db() for _ in range(SETUPS)])
    rates, efficiencies = zip(*map(results, gain_db), strict=True)
    print(rates[0].round(1))
    print(f"{np.mean(efficiencies):.0f} Mbit/J")
    np.savez("setups.npz", gain_db=gain_db, pilot=pilot)
