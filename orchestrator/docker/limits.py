"""How much memory the air's container and a node's may take."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from airlink.errors import BadInput
from airlink.wire.codec import MAX_FRAME_BYTES
from orchestrator.plan import Plan

NODE_VARIABLE = "AIRBED_NODE_MEMORY"
AIR_VARIABLE = "AIRBED_AIR_MEMORY"
_STEP = 256 << 20
_TRACES = 2 << 30  # the most that a run may trace, and a copy of that while it is saved
_FILE_COPIES = 8  # a file that is read whole may be compressed, in single precision, and is then rearranged
_LEAST = 32 << 20


def air_memory(plan: Plan) -> int:
    """A limit that no honest air meets. A node's own allows several times the whole network's batch."""
    size = 2 * plan.node_memory + 2 * MAX_FRAME_BYTES
    if not plan.built_in:
        size += _TRACES
    if plan.air_settings.file:
        with suppress(OSError):
            size += _FILE_COPIES * Path(plan.air_settings.file.path).stat().st_size
    return _STEP * math.ceil(size / _STEP)


def chosen(variable: str, default: int) -> int:
    """The user's own limit in bytes, written as Compose takes it."""
    text = os.environ.get(variable)
    if not text:
        return default
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([mg])b?", text.lower())
    size = int(float(match[1]) * 2 ** (20 if match[2] == "m" else 30)) if match else 0
    if size < _LEAST:
        raise BadInput(f"{variable} = {text!r} should be a size such as 512M or 2G, and at least 32M.")
    return size
