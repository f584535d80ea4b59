"""Matplotlib, whatever backend and settings this process has inherited. It is imported on first use."""

import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BACKEND = "MPLBACKEND"


@contextmanager
def drawing_a_file(settings: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Matplotlib's defaults with `settings` over them. A matplotlibrc may ask for LaTeX or a missing font."""
    from matplotlib import style

    ours = {"text.parse_math": False, **(settings or {})}  # a user's $ is a dollar
    with style.context(["default", ours]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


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
