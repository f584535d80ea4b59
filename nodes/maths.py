"""The linear algebra that a scheme may use. Every array has a leading axis of drops.

Powers are in watts. Three small helpers are public here too:

>>> X = np.array([[[3, 4j]]])  # one drop of a 1×2 matrix
>>> herm(X).shape  # the conjugate transpose of each drop's matrix
(1, 2, 1)
>>> energy(X)  # ‖X‖² of each drop
array([25.])
>>> ratio(1.0, np.array([4.0, 0.0]))  # a division that gives 0 where the divisor is not positive
array([0.25, 0.  ])
"""

from airlink.arrays import energy, herm, ratio
from airlink.arrays import row_energy as row_energy
from nodes.signals.algebra import at_power, combiner, solve_bounded, solve_joint, solve_loaded, within_power
from nodes.signals.algebra import product as product
from nodes.signals.delay_windows import separate_by_delay, smooth_over_frequency
from nodes.signals.estimation import mmse_estimate

__all__ = [
    "at_power",
    "combiner",
    "energy",
    "herm",
    "mmse_estimate",
    "ratio",
    "separate_by_delay",
    "smooth_over_frequency",
    "solve_bounded",
    "solve_joint",
    "solve_loaded",
    "within_power",
]
