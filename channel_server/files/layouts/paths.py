"""Signs that an array holds path coefficients, which have as many axes as a frequency response."""

import re

from channel_server.files.formats.stored import Stored
from channel_server.files.layouts.families import members

_PATHS = {"cir", "cirs", "coeff", "coeffs", "coef", "coefs", "tap", "taps", "impulse"}
_RESPONSES = {"cfr", "fr", "freq", "frequency", "ofdm", "fd", "ctf", "csi"}
_DELAYS = {"tau", "taus", "delay", "delays", "toa"}
_NOT_PER_PATH = {"spread", "rms", "mean", "max", "min"}


def is_delay(name: str, array: Stored) -> bool:
    words = _words(name)
    return array.kind == "real" and bool(words & _DELAYS) and not words & _NOT_PER_PATH


def are_taps(name: str) -> bool:
    return bool(_words(name) & {"tap", "taps"})


def is_sionnas_name(name: str) -> bool:
    """Sionna calls path coefficients `a`, but so may anyone call anything."""
    return _words(name) - {"re", "real"} == {"a"}


def sign_of_paths(arrays: dict[str, Stored], name: str, paths: int) -> str | None:
    """Why the array `name` seems to have an axis of `paths` paths, if it does."""
    if paths == 1 or _words(name) & _RESPONSES:  # one path reads as one subcarrier does
        return None
    if _names_paths(name):
        return "by its name"
    own = members(arrays, name.lstrip("/"))
    parent = _split(next(iter(own)))[0]
    beside = {n: array for n, array in arrays.items() if n not in own and _split(n)[0] == parent}
    rivals = [n for n, array in beside.items() if len(array.shape) > 2 and not is_delay(n, array)]
    if not is_sionnas_name(name) and any(is_sionnas_name(n) or _names_paths(n) for n in rivals):
        return None  # any delays are that array's
    for other, array in beside.items():
        unnamed = _words(other) == {"arr"} and array.kind == "real" and len(array.shape) > 2  # numpy.savez
        if (is_delay(other, array) and paths in array.shape) or (unnamed and paths == array.shape[-1]):
            return f"by the delays in {other}"
    return None


def _names_paths(name: str) -> bool:
    """As cir, h_taps, paths or path_gains do, but not path_loss or h_25_paths."""
    return bool(_words(name) & _PATHS or re.match(r"path(?!.?loss)", _split(name)[1].lower()))


def _split(name: str) -> tuple[str, str]:
    """The group or struct that holds an array, and the array's name in it."""
    leaf = re.split(r"[./]", name)[-1]
    return name.removesuffix(leaf), leaf


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", _split(name)[1])}
