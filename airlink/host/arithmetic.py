"""What decides the last digits of a calculation, which another machine or install may round otherwise."""

import hashlib
import os
import platform
import sys

import numpy as np

from airlink.version import VERSION

_KERNEL_VARIABLES = (
    *("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "NPY_DISABLE_CPU_FEATURES", "NPY_ENABLE_CPU_FEATURES"),
    *("MKL_CBWR", "MKL_ENABLE_INSTRUCTIONS", "ATEN_CPU_CAPABILITY", "ONEDNN_MAX_CPU_ISA"),
)


def kernel_choices() -> dict[str, str]:
    """The variables of this process's environment that choose a library's routines."""
    return {name: os.environ[name] for name in _KERNEL_VARIABLES if name in os.environ}


def arithmetic() -> str:
    """A digest of this machine, its processor and this install. Processes that share it round alike."""
    processor = np.show_config("dicts")["SIMD Extensions"]
    facts = platform.node(), processor, sys.prefix, sys.version, np.__version__, VERSION, kernel_choices()
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
