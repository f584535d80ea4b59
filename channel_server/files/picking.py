"""The drops of a run, from a channel file: all its nodes, those listed, or some drawn for each drop."""

from collections.abc import Callable

import numpy as np

from airlink.arrays import Complex, Flags, Real
from airlink.channel_file import ChannelFile
from airlink.entropy import Streams
from airlink.errors import BadInput
from channel_server.files.channels import FileChannels, Indices, link_gains

_ENTRIES = 1 << 20  # the most that one look for links reads
_MOST_CANDIDATES = 1024  # in one look
_ATTEMPTS = 1000  # to draw BSs that reach enough UEs
_TRIAL_DROPS = 4
_TRIAL_ATTEMPTS = 50


def read_drops(spec: ChannelFile, key: bytes, drops: range) -> tuple[Complex, dict[str, Real]]:
    """H as `FileChannels.read` gives it, and `Done.picked`."""
    with FileChannels.unchanged(spec) as (file, _):
        if spec.bs_count or spec.ue_count:
            streams = Streams(key)
            picks = [_draw(file, streams, drop, _ATTEMPTS) for drop in drops]
            H = np.concatenate([file.read(d % file.drops, 1, *p) for d, p in zip(drops, picks, strict=True)])
        else:
            H = file.read(drops.start, len(drops))
            if not (spec.bs_indices or spec.ue_indices):
                return H, {}
            picks = [(file.bs_indices, file.ue_indices)] * len(drops)
    bs, ues = zip(*picks, strict=True)
    return H, {"picked_bs": np.array(bs, float), "picked_ues": np.array(ues, float)}


def try_drawing(file: FileChannels, drops: int) -> None:
    """Refuse before a run, and not in it, counts of BSs that seldom reach the count of UEs."""
    if file.spec.bs_count and file.spec.ue_count:
        for drop in range(min(drops, _TRIAL_DROPS)):
            _draw(file, Streams(b"trial"), drop, _TRIAL_ATTEMPTS)


def _draw(file: FileChannels, streams: Streams, drop: int, attempts: int) -> tuple[Indices, Indices]:
    """BSs that have a link, and then UEs that have a link to one of them.

    The first linked nodes of a random order are a uniform draw from all linked ones, and finding them
    reads little of the file.
    """
    spec = file.spec
    stored_drop = drop % file.drops
    most_links = max(1, _ENTRIES // (file.band * file.bs_antennas * file.ue_antennas))

    def links(bs: Indices, ues: Indices) -> Flags:
        linked: Flags = link_gains(file.read(stored_drop, 1, bs, ues)).max(axis=0) > 0
        return linked

    for attempt in range(attempts if spec.bs_count and spec.ue_count else 1):
        bs = file.bs_indices
        ues = file.ue_indices
        if spec.bs_count:
            order = streams.stream(drop, "pick", "bs", attempt).permutation(bs)
            bs = _first_linked(order, spec.bs_count, ues, links, most_links)
            if len(bs) < spec.bs_count:
                break
        if spec.ue_count:
            order = streams.stream(drop, "pick", "ues", attempt).permutation(ues)
            ues = _first_linked(order, spec.ue_count, bs, lambda k, b: links(b, k).T, most_links)
        if len(ues) >= spec.ue_count:
            return bs, ues
    raise BadInput(
        f"channel.file {spec.path}: in its drop {stored_drop}, no draw found enough BSs and UEs with links "
        "between them. Pick fewer UEs, or more BSs, or list the BSs."
    )


def _first_linked(
    order: Indices, count: int, others: Indices, links: Callable[[Indices, Indices], Flags], most_links: int
) -> Indices:
    """The first `count` nodes in `order` that have a link to one of `others`, or all if there are fewer."""
    found = order[:0]
    start = 0
    while len(found) < count and start < len(order):
        wanted = max(count - len(found), start // 2)  # more at a time, where links are rare
        candidates = order[start : start + min(wanted, _MOST_CANDIDATES, most_links)]
        start += len(candidates)
        linked = np.zeros(len(candidates), bool)
        looked = 0
        while looked < len(others) and (open_ := np.flatnonzero(~linked)).size:
            step = min(max(64, looked), most_links // len(open_))
            linked[open_] = links(candidates[open_], others[looked : looked + step]).any(axis=1)
            looked += step
        found = np.concatenate([found, candidates[linked]])
    return found[:count]
