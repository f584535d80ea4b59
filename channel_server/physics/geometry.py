"""Where the nodes stand, and the path loss between them. Lengths are in metres."""

import math
from functools import lru_cache

import numpy as np

from airlink.arrays import Real
from airlink.entropy import Streams
from airlink.settings import LIGHT_M_S, Points, Propagation

GAIN_AT_1_M = 10 ** (-30.5 / 10)
_NEAREST_M = 1.0  # the power law does not hold any closer
_MOST_SAMPLES = 10_000  # of a UE, for the median gain
_MOST_LINKS = 2_000_000  # in all those samples
_EVEN_STEPS = 1.324717957244746 ** -np.array([1.0, 2.0])  # their multiples cover a square evenly


def grid(count: int, spacing_m: float, height_m: float, area_m: float | None = None) -> Points:
    """A square grid, or a near-square one filled row by row. It starts at (0, 0), or centres on the area."""
    columns = grid_columns(count)
    x = y = 0.0
    if area_m is not None:
        x, y = ((area_m - (lines - 1) * spacing_m) / 2 for lines in (columns, math.ceil(count / columns)))
    return tuple((x + b % columns * spacing_m, y + b // columns * spacing_m, height_m) for b in range(count))


def grid_columns(count: int) -> int:
    return math.ceil(math.sqrt(count))


def area(model: Propagation) -> tuple[Real, Real]:
    """The corner and the sides of the given square, or else of the BSs' rectangle, at least one spacing."""
    if model.area_m is not None:
        return np.zeros(2), np.full(2, model.area_m)
    xy = np.array(model.bs_positions)[:, :2]
    sides = np.maximum(np.ptp(xy, axis=0), model.spacing_m)
    return (xy.min(axis=0) + xy.max(axis=0) - sides) / 2, sides


def bs_positions(model: Propagation, key: bytes, setups: range) -> Real:
    """[set-up, bs, 3]: as given, or uniform over the area."""
    positions = np.tile(np.array(model.bs_positions), (len(setups), 1, 1))
    if model.random_bs:
        positions[..., :2] = _scatter(model, key, len(model.bs_positions), setups, "bs-positions")
    return positions


def ue_positions(model: Propagation, key: bytes, ues: int, setups: range) -> Real:
    """[set-up, ue, 3]: as given, or uniform over the area at ground level."""
    if model.ue_positions:
        return np.broadcast_to(np.array(model.ue_positions), (len(setups), ues, 3))
    positions = np.zeros((len(setups), ues, 3))
    positions[..., :2] = _scatter(model, key, ues, setups, "positions")
    return positions


def _scatter(model: Propagation, key: bytes, count: int, setups: range, label: str) -> Real:
    (corner, sides) = area(model)
    streams = Streams(key)
    xy: Real = corner + sides * np.array([streams.stream(s, label).random((count, 2)) for s in setups])
    return xy


def offsets(model: Propagation, origins: Real, targets: Real) -> Real:
    """[…, origin, target, 3]: the shortest way from each origin […, origin, 3] to each target."""
    ways = targets[..., None, :, :] - origins[..., None, :]
    ways[..., :2] = _shortest(model, ways[..., :2])
    return ways


def _shortest(model: Propagation, along: Real) -> Real:
    """A difference in x or in y, taken over the area's edge where that is shorter."""
    if not (model.wrap_around and model.area_m):
        return along
    return along - model.area_m * np.round(along / model.area_m)


def delays(distance_m: Real) -> Real:
    """In seconds, from the distances […, bs, ue]. Each UE is timed to its nearest BS."""
    later: Real = (distance_m - distance_m.min(axis=-2, keepdims=True)) / LIGHT_M_S
    return later


def longest_delay(model: Propagation) -> float:
    """About the longest that any drop can have, in seconds."""
    corner, sides = area(model)
    if model.random_bs:
        across_m = float(np.linalg.norm(sides)) / (2 if model.wrap_around else 1)
        return across_m / LIGHT_M_S if len(model.bs_positions) > 1 else 0.0
    steps = np.linspace(0, 1, 9)
    lattice = [(*(corner + sides * (x, y)), 0.0) for x in steps for y in steps]
    stations = np.array(model.bs_positions)
    ways = (offsets(model, stations, np.array([ue])) for ue in model.ue_positions or lattice)
    return max(float(delays(np.linalg.norm(way, axis=-1)).max()) for way in ways)


def path_gain(model: Propagation, distance_m: Real) -> Real:
    """δ = −30.5 − 10·exponent·log₁₀(r) dB, as a linear power gain."""
    return GAIN_AT_1_M * np.maximum(distance_m, _NEAREST_M) ** -model.path_loss_exponent


@lru_cache(maxsize=16)  # the points of a study ask for the same
def median_gain(model: Propagation) -> float:
    """That of Σ_b δ_bk, over the shadowing and the positions. It comes from fixed samples, for any seed.

    The mean would be set by the few UEs that stand beside a BS.
    """
    stations = np.array(model.bs_positions)[None]
    samples = min(_MOST_SAMPLES, _MOST_LINKS // stations.shape[1])
    corner, sides = area(model)
    draws = Streams(b"the median gain").stream("samples")
    ues = np.zeros((samples, 3))
    if given := len(model.ue_positions):  # each as often as any other
        ues = np.tile(model.ue_positions, (samples // given or 1, 1))[:: math.ceil(given / samples)]
    else:
        ues[:, :2] = corner + sides * (np.arange(1, samples + 1)[:, None] * _EVEN_STEPS % 1)
    if model.random_bs:
        stations = stations.repeat(len(ues), axis=0)
        stations[..., :2] = corner + sides * draws.random((*stations.shape[:2], 2))
    gain = path_gain(model, np.linalg.norm(offsets(model, stations, ues[:, None]), axis=-1))
    if model.shadowing_db:
        gain *= 10 ** (model.shadowing_db * draws.standard_normal(gain.shape) / 10)
    return float(np.median(gain.sum(axis=1)))
