from textwrap import dedent

import pytest

HEADER = """\
import io, os, signal, time
import numpy as np
from nodes.maths import *
from nodes.scheme import *
from nodes.schemes import local_mmse

BS, UE = local_mmse.BS, UserEquipment
"""


@pytest.fixture
def write(tmp_path):
    """Writes a scheme that is `local-mmse` but for the given classes and fields. Returns its path."""

    def scheme(classes="", fields="iteration=(DL, UL1)"):
        path = tmp_path / "mine" / "mine.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"{HEADER}{dedent(classes)}\nSCHEME = Scheme(name='mine', bs=BS, ue=UE, {fields})\n")
        return str(path)

    return scheme
