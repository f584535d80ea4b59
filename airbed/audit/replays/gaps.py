"""How far a replay's reply is from the one that is due."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import row_energy
from airlink.names import BS, UE
from airlink.settings import PublicSettings
from airlink.wire import parcels
from airlink.wire.messages import Reply

SAME = 1e-7  # another machine's BLAS rounds differently
VARIED = 1e-5  # and so does the same one, on other numbers or shapes
_LARGE = 4096  # entries
_FAINT = 1e-100


def gap_between(again: Reply, due: Reply, role: str, setup: PublicSettings) -> float:
    """The largest relative difference in anything that reaches another node or the score."""
    if again.scalars.keys() != due.scalars.keys() or _peers(again) != _peers(due):
        return np.inf
    if not np.array_equal(again.silent, due.silent):  # type: ignore[arg-type]
        return np.inf
    # A block far over the limit must not widen the tolerance until a second signal fits inside it.
    amplitude = np.sqrt(setup.ue_power if role == UE else setup.bs_power)
    gaps = [_relative(again.X, due.X, amplitude)]
    if role == BS:
        gaps.append(_relative(again.feedback, due.feedback, amplitude))
    else:  # the score ignores the length of each combiner, so each is judged on its own
        gaps.append(_relative(_by_column(again.feedback), _by_column(due.feedback)))
    gaps.append(
        _relative(_by_column(again.uplink), _by_column(due.uplink), amplitude if role == UE else np.inf)
    )
    gaps += [_relative(again.scalars[name], values) for name, values in due.scalars.items()]
    for ours, theirs in zip(again.parcels, due.parcels, strict=True):
        drops = (*parcels.shape(theirs), 0)[0]
        sound = parcels.is_sound(ours, drops) and parcels.is_sound(theirs, drops)
        gaps.append(_relative(parcels.unwrap(ours), parcels.unwrap(theirs)) if sound else np.inf)
    return max(gaps)


def _peers(reply: Reply) -> list[tuple[str, str]]:
    return [(parcel.peer, parcel.name) for parcel in reply.parcels]


def _by_column(v: NDArray[Any] | None) -> NDArray[Any] | None:
    return v if v is None or v.ndim < 3 else v.mT.reshape(-1, v.shape[-2])


def _relative(got: NDArray[Any] | None, due: NDArray[Any] | None, cap: float = np.inf) -> float:
    """Drop by drop, relative to the drop's largest entry, or to `cap` if that is less. Never NaN.

    Below SAME it may be too high.
    """
    if got is None or due is None or got.shape != due.shape:
        return 0.0 if got is due else np.inf
    drops = got.shape[0] if got.ndim else 1
    got = got.reshape(drops, -1)
    due = due.reshape(drops, -1)
    with np.errstate(all="ignore"):
        errors = got - due
        if got.size > _LARGE and (bound := _bound(errors, due, cap)) < SAME:
            return bound
        error = np.abs(errors).max(axis=1)
        size = np.minimum(np.abs(due).max(axis=1), cap)
        gap = float(np.where(error == 0, 0.0, error / size).max())
    return np.inf if np.isnan(gap) else gap


def _bound(errors: NDArray[Any], due: NDArray[Any], cap: float) -> float:
    """At least the gap, and quicker to find. It is NaN for a drop whose squares are out of range."""
    least_size = np.minimum(np.sqrt(row_energy(due) / due.shape[1]), cap)
    sound = (least_size > _FAINT) & np.isfinite(least_size)
    return float(np.where(sound, np.sqrt(row_energy(errors)) / least_size, np.nan).max())
