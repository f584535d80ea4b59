"""The bill: how much room training had, on the air, in β, on the backhaul and in planning."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from airbed.config.scenario import Training
from airbed.display import console

_FLOAT_BITS = 64
_FLOAT_SPAN_DB = 6320  # from the least positive float to the greatest
_LABELS = {"phases": "phases", "symbols": "symbols", "feedback_bits": "bits of feedback"}


@dataclass(frozen=True)
class Bill:
    """As a mean over the drops. Planning is billed for a whole set-up, however many drops share that."""

    phases: int | float
    symbols: int | float
    feedback_bits: int | float
    backhaul_bytes: int | float
    planning_bytes: int | float = 0

    @classmethod
    def of(
        cls,
        training: Training,
        radio: Sequence[str],
        fixed_beta: bool,
        scored_in_uplink: bool,
        last_iteration: NDArray[Any],
        backhaul_bytes: NDArray[Any],
        planning_bytes: NDArray[Any] | float = 0,
    ) -> Self:
        """`radio` names the radio phases, from the start's first to an iteration's last.

        A drop ends with its last DL, or with the uplink after it if it settles and is `scored_in_uplink`.
        """
        start = radio.index("dl")
        each = len(radio) - start
        phases = start + each * last_iteration + 1 + scored_in_uplink * (last_iteration < training.iterations)
        step_db = training.beta_step_db
        bits = math.ceil(math.log2(_FLOAT_SPAN_DB / step_db)) if step_db > 1e-9 else _FLOAT_BITS
        betas = (0 if fixed_beta else each - 1) * last_iteration
        symbols = phases * (training.pilot_length or 0)
        means = map(np.mean, (phases, symbols, betas * bits, backhaul_bytes, planning_bytes))
        return cls(*(int(mean) if mean.is_integer() else float(mean) for mean in means))

    @property
    def entries(self) -> dict[str, str]:
        """For a table, by their headings."""
        counts = {label.capitalize(): _count(getattr(self, name)) for name, label in _LABELS.items()}
        planning = console.size(self.planning_bytes) if self.planning_bytes else ""
        return counts | {"Backhaul": console.size(self.backhaul_bytes), "Planning per set-up": planning}

    def __str__(self) -> str:
        counts = [f"{_count(getattr(self, name))} {label}" for name, label in _LABELS.items()]
        text = ", ".join([*counts, f"{console.size(self.backhaul_bytes)} of backhaul"])
        if self.planning_bytes:
            text += f"; {console.size(self.planning_bytes)} of planning per set-up"
        return text


def inequality(bills: Sequence[Bill]) -> str:
    """The sentence for a comparison. Empty if all bills are equal."""
    labels = _LABELS | {"backhaul_bytes": "backhaul", "planning_bytes": "planning"}
    tables = list(map(asdict, bills))
    unequal = [label for name, label in labels.items() if len({table[name] for table in tables}) > 1]
    if not unequal:
        return ""
    return f"The bills are unequal, in {', '.join(unequal)}. The higher rate may come from more training."


def _count(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")
