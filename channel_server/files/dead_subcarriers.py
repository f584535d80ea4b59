"""Finding the subcarriers of a file that hold no channel, such as a receiver's DC and its guards.

A channel follows from its neighbours on at least one side, even in a deep fade. A spike follows from neither
side, and guards are a weak stretch with a sudden step at both ends. The subcarriers are taken as a ring, so
their order in the file, rising or an FFT's, does not matter. All this is judged on a sample of the links.
"""

import json
from dataclasses import dataclass

import numpy as np

from airlink.arrays import Complex, Flags, ratio, row_energy
from airlink.channel_file import Doubt
from airlink.entropy import Streams
from channel_server.files.channels import FileChannels
from channel_server.files.skipped_subcarriers import in_rising_order, runs, widest_gap, without_edges

_SAMPLES = 128  # of a UE at one time
_MOST_ENTRIES = 1 << 20  # of all samples
_LARGEST_LINK = 1 << 22  # entries over all subcarriers: 64 MB, or 4096 subcarriers of 1024 antenna pairs
_ORDERS = 3  # a subcarrier is predicted from 1, 2 and 3 neighbours
_FEWEST = 4  # subcarriers among which one can stand out
_CHANCE = 1e-8  # that a subcarrier of a sound file stands out
_LEAST_RATIO = 3.5  # of a prediction's error to the usual one, however many links agree
_HARMLESS = 1e-3  # of the response's power. On one subcarrier of 48, such a spike costs 0.2% of the rate.
_SMOOTH = 0.02  # links whose neighbouring subcarriers differ by less than this all count alike
_SUDDEN = 0.25  # a step misses the prediction by this share of the power before it
_WEAK = (0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4)  # of the response's power: guards lie below one of these


@dataclass(frozen=True)
class DeadSubcarriers:
    """Each array has a flag for each place in the file."""

    blank: Flags  # zero or NaN on every link
    weak: Flags
    spikes: Flags
    fft_order: bool = False  # the response breaks off in the middle of the file, and not at its ends

    @property
    def any_kind(self) -> Flags:
        return self.blank | self.weak | self.spikes


def dead_subcarriers(file: FileChannels) -> Doubt | None:
    """The doubt about those that a run would use."""
    spec = file.spec
    if file.held == 1 or file.held * file.layout.link_entries > _LARGEST_LINK:
        return None
    sample = _sample(file)
    not_finite = ~np.isfinite(sample)
    sample[not_finite] = 0
    dead = find(sample)
    used = np.zeros(file.held, bool)
    used[file.subcarriers] = True
    used &= ~file.skipped
    only_empty = file.band == 1 and not (used & dead.any_kind & ~dead.blank).any()
    unreadable = not spec.nan_is_no_link and not_finite[used & dead.any_kind].any()
    if not (used & dead.any_kind).any() or (only_empty and spec.skip_empty_drops and not unreadable):
        return None
    nothing = "no finite value" if not_finite[dead.blank].all(axis=0).mean() > 0.5 else "only zeros"
    kinds = ((dead.spikes, "a spike"), (dead.weak, "only noise"), (dead.blank, nothing))
    found = ", and ".join(f"{kind} on {_named(used & flags)}" for flags, kind in kinds if flags[used].any())
    text = f"channel.file has {found} (counted from 0), in place of a channel. {_remedy(file, dead)}"
    if unreadable or dead.blank[used].all():
        return Doubt(None, text)
    first = 0 if file.band > 1 or spec.skip_empty_drops else int(dead.any_kind[file.subcarriers].argmax())
    return Doubt("empty" if only_empty else "gaps", text, first_drop=first)


def _remedy(file: FileChannels, dead: DeadSubcarriers) -> str:
    skipped = dead.any_kind | file.skipped
    if "subcarrier" in file.spec.index:
        live = np.flatnonzero(~skipped)
        nearest = min(live.tolist(), key=lambda place: abs(place - file.subcarriers[0]), default=0)
        return f"Choose another in channel.index, such as subcarrier = {nearest}."
    spans = [run.start if len(run) == 1 else f"{run.start}-{run[-1]}" for run in runs(skipped)]
    keys = [f"channel.skip_subcarriers = {json.dumps(spans)}"]
    if file.band == 1 or skipped.all():
        return f"Set {keys[0]}."
    order = "fft" if dead.fft_order else file.spec.subcarrier_order
    lead = "Set"
    if order != file.spec.subcarrier_order:
        lead = "It is in an FFT's order too, so set"
        keys.append('channel.subcarrier_order = "fft"')
    band = without_edges(in_rising_order(file.held, order), skipped)
    if any(len(gap) > widest_gap(file.held) for gap in runs(skipped[band])):
        return "The gap is too wide to rebuild. List it and one side of the band in channel.skip_subcarriers."
    if len(band) != file.band:
        keys.append(f"ofdm.subcarriers = {len(band)}")
    effects = ["cuts off those at the band's edges"] if len(band) < file.held else []
    if skipped[band].any():
        effects.append("rebuilds each one inside the band from its neighbours")
    return f"{lead} {' and '.join(keys)}, which {' and '.join(effects)}."


def _named(flags: Flags) -> str:
    spans = [str(run.start) if len(run) == 1 else f"{run.start} to {run[-1]}" for run in runs(flags)]
    return f"subcarrier{'s' if flags.sum() > 1 else ''} {', '.join(spans)}"


def _sample(file: FileChannels) -> Complex:
    """[subcarrier, link, pair of antennas], with all the file's subcarriers as they are stored."""
    drops, times, _ = file.grid
    entries = file.held * file.bs_antennas * file.ue_antennas
    bs = file.bs_indices[:: -(-file.bs // max(_MOST_ENTRIES // entries, 1))]
    count = min(_SAMPLES, max(_MOST_ENTRIES // (entries * len(bs)), 1), drops * times * file.ues)
    cases = Streams(b"survey").stream(0, "subcarriers").choice(drops * times * file.ues, count, replace=False)
    parts = []
    for drop, time, ue in zip(*np.unravel_index(np.sort(cases), (drops, times, file.ues)), strict=True):
        parts.append(file.as_stored(drop, time, bs, file.ue_indices[ue]).reshape(file.held, len(bs), -1))
    return np.concatenate(parts, axis=1)


def find(H: Complex) -> DeadSubcarriers:
    """From H[subcarrier, link, pair of antennas]."""
    F = len(H)
    none = np.zeros(F, bool)
    if not H.any():
        return DeadSubcarriers(none, none, none)
    H = H / np.abs(H).max()
    blank = ~H.any(axis=(1, 2))
    rank = max(F - 2 - min(F // 8, 8), 0)  # of a power that neither spikes nor guards have
    scale = np.sort(row_energy(H), axis=0)[rank]
    if F < _FEWEST or not scale.any():
        return DeadSubcarriers(blank, none, none)
    H, turn = _weighted(H[:, scale > 0] / np.sqrt(scale[scale > 0, None]))
    power = row_energy(H).sum(axis=1)
    level = np.sort(power)[rank]
    strong = power > _WEAK[0] * level

    errors = H
    from_below, from_above = np.empty((2, _ORDERS, F))  # the power by which each prediction misses
    usual, margin = np.empty((2, _ORDERS))
    for order in range(_ORDERS):
        errors = errors - turn * np.roll(errors, 1, axis=0)
        from_below[order] = row_energy(errors).sum(axis=1)
        from_above[order] = np.roll(from_below[order], -order - 1)
        usual[order] = np.median(from_below[order, strong])
        margin[order] = _margin(errors[strong], order)
    limits = usual * margin

    weak = none.copy()
    sudden = np.maximum(_SUDDEN * power, limits.min())
    begins = from_below.min(axis=0) > np.roll(sudden, 1)
    ends = from_above.min(axis=0) > np.roll(sudden, -1)
    first = int(power.argmax())  # no stretch goes round the ring from there
    for share in _WEAK:
        for run in runs(np.roll(power < share * level, -first)):
            places = (np.array(run) + first) % F
            before, after = power[places[0] - 1], power[(places[-1] + 1) % F]
            dropped = min(before, after) > _LEAST_RATIO * power[places].mean()
            weak[places] |= begins[places[0]] and ends[places[-1]] and dropped
    # An exact null of two paths is a zero that both sides predict.
    predicted = np.maximum(from_below, from_above).min(axis=0) < _SUDDEN * np.roll(power, 1)
    blank &= weak | ~predicted | np.roll(blank, 1) | np.roll(blank, -1)

    misses = np.minimum(from_below, from_above)
    miss = misses.min(axis=0)
    # A spike spoils the longer predictions of its neighbours, but misses each of its own alike.
    own = (misses[0] > limits[0]) | (misses.max(axis=0) < 10 * miss)
    spikes = own & (miss > max(limits.min(), _HARMLESS * level)) & ~(blank | weak)
    dead = blank | weak | spikes
    return DeadSubcarriers(
        blank, weak & ~blank, spikes, _in_fft_order(H, dead, turn, max(2 * limits[0], _HARMLESS * level))
    )


def _weighted(H: Complex) -> tuple[Complex, Complex]:
    """Links of unit power, weighted so that noisy ones count less, and the turn of each one's mean delay."""
    turns = np.einsum("fla,fla->fl", H[1:], H[:-1].conj())
    turns /= np.maximum(np.abs(turns), 1)  # so that a spike counts no more than the rest
    turn = np.exp(1j * np.angle(turns.sum(axis=0)))[:, None]
    roughness = np.median(row_energy(H[1:] - turn * H[:-1]), axis=0)
    return H / np.sqrt(roughness + _SMOOTH)[:, None], turn


def _margin(errors: Complex, order: int) -> float:
    """How many times its median an error of a sound file stays below, at any one subcarrier.

    The errors of many unrelated links and antennas average out, and those of a lone one do not.
    """
    rows = errors[:: -(-len(errors) // 64)].reshape(-1, errors[0].size)
    rows = ratio(rows, np.sqrt(row_energy(rows))[:, None])
    unrelated = len(rows) ** 2 / max(float((np.abs(rows @ rows.conj().T) ** 2).sum()), len(rows))
    draws = max(round(len(errors) / (1 + order / 2)), 2)  # neighbouring errors share their subcarriers
    above = np.arange(draws // 2 + 1, draws + 1)
    ratios = np.geomspace(1, 1e12, 200)
    # The chance that an exponential draw is so many times the median of the others
    lone = ratios[np.log1p(ratios[:, None] / above).sum(axis=1) <= -np.log(_CHANCE)][-1]
    return float(max(lone ** (1 / np.sqrt(unrelated)), _LEAST_RATIO))


def _in_fft_order(H: Complex, dead: Flags, turn: Complex, limit: float) -> bool:
    """The guards lie in the middle, or the step there is above `limit` and far above that round the ends."""
    F = len(H)
    live = np.flatnonzero(~dead)
    middle = int(np.searchsorted(live, (F + 1) // 2))
    if not 0 < middle < len(live):
        return False
    pairs = (live[middle - 1], live[middle]), (live[-1], live[0] + F)
    inner, outer = (row_energy(H[high % F] - turn ** (high - low) * H[low]).sum() for low, high in pairs)
    inner_gap, outer_gap = (high - low - 1 for low, high in pairs)
    breaks = outer < max(inner, limit) if inner_gap > widest_gap(F) else inner > max(8 * outer, limit)
    return bool(breaks and outer_gap <= widest_gap(F))
