"""Matplotlib, whatever backend and settings this process has inherited. It is imported on first use."""

import io
import os
import re
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BACKEND = "MPLBACKEND"
UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "png": {}, "svg": {"Date": None}}
_FOR_PRINT = {"pdf.fonttype": 42, "svg.hashsalt": "airbed", "savefig.dpi": 600}  # 42 is TrueType
_MARK = "airbed plot "  # the file's creator, which its digest follows
_SEAL = re.compile(_MARK.encode() + rb"([0-9a-f]{32})")


@contextmanager
def drawing_a_file(settings: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Matplotlib's defaults with `settings` over them. A matplotlibrc may ask for LaTeX or a missing font."""
    _import_matplotlib()
    from matplotlib import style

    ours = {"text.parse_math": False, **(settings or {})}  # a user's $ is a dollar
    with style.context(["default", ours]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def for_print(draw: Callable[[], "Axes"], file_type: str) -> bytes:
    """A figure as a file of a type in UNDATED. It has the same bytes each time, and their digest in it."""
    file = io.BytesIO()
    with drawing_a_file(_FOR_PRINT):
        metadata = {"Creator": _MARK + "0" * 32, **UNDATED[file_type]}
        draw().figure.figure.savefig(file, format=file_type, metadata=metadata)
    image = file.getvalue()
    seal = _SEAL.search(image)
    assert seal
    digest = _digest(seal)
    if file_type == "png":  # a checksum follows the text
        digest += zlib.crc32(b"tEXtCreator\0" + _MARK.encode() + digest).to_bytes(4)
    return image[: seal.start(1)] + digest + image[seal.start(1) + len(digest) :]


def is_for_print(path: Path) -> bool:
    """Whether `for_print` made this very file. An edited copy, or a paper with it, has the mark too."""
    seal = _SEAL.search(path.read_bytes())
    return bool(seal and seal[1] == _digest(seal))


def _digest(seal: re.Match[bytes]) -> bytes:
    """Of all but itself, and the four bytes after it in which a PNG has that text's checksum."""
    return sha256(seal.string[: seal.start(1)] + seal.string[seal.end(1) + 4 :]).hexdigest()[:32].encode()


def missing_letters(text: str) -> str:
    """Those for which a file's font has only a box."""
    from matplotlib.font_manager import findfont, get_font

    known = get_font(findfont("DejaVu Sans")).get_charmap()
    return "".join(dict.fromkeys(c for c in text if c.isprintable() and ord(c) not in known))


def unshown_axes() -> "Axes":
    """They need no backend, and no window opens for them."""
    from matplotlib.figure import Figure

    return Figure(layout="constrained").subplots()


def new_axes() -> "Axes":
    """On the caller's backend. If MPLBACKEND names one that is not installed, they can still be saved."""
    _import_matplotlib()
    from matplotlib import pyplot

    try:
        return pyplot.subplots(layout="constrained")[1]
    except ImportError:
        if not os.environ.get(_BACKEND):
            raise
    pyplot.switch_backend("agg")
    return pyplot.subplots(layout="constrained")[1]


def _import_matplotlib() -> None:
    """Its import fails for good if it does not know the backend in MPLBACKEND, so that is set afterwards."""
    if "matplotlib" in sys.modules or not (backend := os.environ.get(_BACKEND)):
        return
    del os.environ[_BACKEND]
    try:
        import matplotlib
    finally:
        os.environ[_BACKEND] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend
