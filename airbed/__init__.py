"""Airbed: a testbed for distributed precoding in cell-free massive MIMO.

The names in `__all__` are the Python API, which docs/api.md describes. Each is imported when it is
first used, because the command line must set the number of BLAS threads before NumPy loads.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from airlink.version import VERSION

__version__ = VERSION
__all__ = ["AirbedError", "BadInput", "Result", "RunFailed", "Scenario", "State", "load", "plot", "run"]

if TYPE_CHECKING:
    from airbed.api import run
    from airbed.config.scenario import Scenario
    from airbed.results.distributions import plot
    from airbed.results.result import Result, State, load
    from airlink.errors import AirbedError, BadInput, RunFailed
else:
    _HOMES = {
        "run": "airbed.api",
        "plot": "airbed.results.distributions",
        "Scenario": "airbed.config.scenario",
        **dict.fromkeys(("Result", "State", "load"), "airbed.results.result"),
        **dict.fromkeys(("AirbedError", "BadInput", "RunFailed"), "airlink.errors"),
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'airbed' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__():
        return sorted({*globals(), *__all__})
