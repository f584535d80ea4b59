"""Maps of gains from releases up to 0.3.0, which have no mark. They are known by how they were drawn."""

import io
import re
import zlib
from contextlib import suppress

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.image import imread

_BAR_LABEL = b"Link gain (dB)"
_VIRIDIS_ENDS = ("#440154", "#fde725")


def is_gain_map(image: bytes) -> bool:
    """8 by 4.5 inches from Matplotlib, with its colour bar."""
    if image.startswith(b"%PDF"):
        size = b"/MediaBox [ 0 0 576 324 ]" in image
        return size and b"/Creator (Matplotlib" in image and _BAR_LABEL in _text_of_pdf(image)
    if image.startswith(b"<?xml"):
        return b'width="576pt" height="324pt"' in image and b"<!-- %s -->" % _BAR_LABEL in image
    if image[12:24] != b"IHDR" + (1040).to_bytes(4) + (585).to_bytes(4):
        return False
    with suppress(OSError, SyntaxError, ValueError):  # a damaged file
        if b"Software\0Matplotlib" in image:
            bar = imread(io.BytesIO(image))[:, 880:, :3]
            return all(np.abs(bar - to_rgb(colour)).max(axis=-1).min() < 0.02 for colour in _VIRIDIS_ENDS)
    return False


def _text_of_pdf(image: bytes) -> bytes:
    """That of its page, which is its first stream."""
    with suppress(zlib.error):
        page = zlib.decompressobj().decompress(image.partition(b"stream\n")[2])
        return b"".join(re.findall(rb"\(((?:\\.|[^\\)])*)\)", page)).replace(b"\\", b"")
    return b""
