"""The linear algebra that a scheme may use. Every array has a leading axis of drops.

Powers are in watts. Four small helpers are public here too:

>>> X = np.array([[[3, 4j]]])  # one drop of a 1×2 matrix
>>> herm(X).shape  # the conjugate transpose of each drop's matrix
(1, 2, 1)
>>> energy(X)  # ‖X‖² of each drop
array([25.])
>>> row_energy(X)  # of each row
array([[25.]])
>>> ratio(1.0, np.array([4.0, 0.0]))  # a division that gives 0 where the divisor is not positive
array([0.25, 0.  ])
"""

from airlink.arrays import energy, herm, ratio, row_energy
from nodes.signals.algebra import (
    at_power,
    combiner,
    power_of,
    product,
    solve_bounded,
    solve_joint,
    solve_loaded,
    within_power,
)
from nodes.signals.delay_windows import separate_by_delay, smooth_over_frequency
from nodes.signals.estimation import Estimator, mmse_estimate
from nodes.signals.pilot_books import dft_columns
from nodes.signals.sampling import Fading, stretches, typical_estimates

__all__ = [
    "Estimator",
    "Fading",
    "at_power",
    "combiner",
    "dft_columns",
    "energy",
    "herm",
    "mmse_estimate",
    "power_of",
    "product",
    "ratio",
    "row_energy",
    "separate_by_delay",
    "smooth_over_frequency",
    "solve_bounded",
    "solve_joint",
    "solve_loaded",
    "stretches",
    "typical_estimates",
    "within_power",
]
