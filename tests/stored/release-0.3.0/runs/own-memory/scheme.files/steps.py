"""The steps of the scheme beside this file."""

import io

import numpy as np


def schedule(data, scale):
    return scale * np.load(io.BytesIO(data))
