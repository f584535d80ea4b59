"""Pictures from releases up to 0.3.0, which put no mark in them. They are known by how they were drawn."""

import io
import re
import zlib
from contextlib import suppress

import numpy as np

_BAR_LABEL = b"Link gain (dB)"
_VIRIDIS_ENDS = ("#440154", "#fde725")


def is_gain_map(image: bytes) -> bool:
    """8 by 4.5 inches from Matplotlib, with its colour bar."""
    if image.startswith(b"%PDF"):
        size = b"/MediaBox [ 0 0 576 324 ]" in image
        return size and b"/Creator (Matplotlib" in image and _BAR_LABEL in _text_of_pdf(image)
    if image.startswith(b"<?xml"):
        return b'width="576pt" height="324pt"' in image and b"<!-- %s -->" % _BAR_LABEL in image
    return _png_shows(image, (1040, 585), _VIRIDIS_ENDS, from_column=880)


def is_scaling_plot(image: bytes) -> bool:
    return _png_shows(image, (704, 418), ("#0072b2", "#d55e00"))


def _text_of_pdf(image: bytes) -> bytes:
    """That of its page, which is its first stream."""
    with suppress(zlib.error):
        page = zlib.decompressobj().decompress(image.partition(b"stream\n")[2])
        return b"".join(re.findall(rb"\(((?:\\.|[^\\)])*)\)", page)).replace(b"\\", b"")
    return b""


def _png_shows(image: bytes, size: tuple[int, int], colours: tuple[str, ...], from_column: int = 0) -> bool:
    """Whether Matplotlib drew it in this size, with each of these colours."""
    from matplotlib.colors import to_rgb  # slow to import
    from matplotlib.image import imread

    sized = image[12:24] == b"IHDR" + b"".join(side.to_bytes(4) for side in size)
    with suppress(OSError, SyntaxError, ValueError):  # a damaged file
        if sized and b"Software\0Matplotlib" in image:
            pixels = imread(io.BytesIO(image))[:, from_column:, :3]
            return all(np.abs(pixels - to_rgb(colour)).max(axis=-1).min() < 0.02 for colour in colours)
    return False
