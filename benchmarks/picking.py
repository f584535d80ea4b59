"""The peak memory of a run that picks 16 of 100,000 UEs from a 2 GB file, as .npy and as HDF5.

    python benchmarks/picking.py

It needs 2 GB in the temporary folder. The figure is the largest resident size, mapped pages included,
of the command or of any process that it starts.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

SHAPE = (10, 100_000, 2, 16, 8)  # DeepMIMO's bs, ue, ue_ant, bs_ant, subcarrier
BLOCK = 2000  # UEs written at a time, since a child's peak starts from this process's


def blocks() -> Iterator[tuple[int, int, NDArray[np.complex64]]]:
    """Every second UE has no link."""
    parts = np.random.default_rng(0).standard_normal((BLOCK, *SHAPE[2:], 2), np.float32)
    block = parts.view(np.complex64)[..., 0] * np.float32(5e-7)
    block[::2] = 0
    for bs in range(SHAPE[0]):
        for first in range(0, SHAPE[1], BLOCK):
            yield bs, first, np.roll(block, 2 * bs, axis=0)


def write(path: Path) -> None:
    if path.suffix == ".npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<c8", "fortran_order": False, "shape": SHAPE}
            )
            for _, _, block in blocks():
                file.write(block.tobytes())
    else:
        with h5py.File(path, "w") as hdf5:
            array = hdf5.create_dataset("h", SHAPE, np.complex64)
            for bs, first, block in blocks():
                array[bs, first : first + BLOCK] = block


def main() -> None:
    for name in ("scene.npy", "scene.h5"):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, name))
            keys = [f"file={path}", "preset=deepmimo", "fft_size=512", "pick_ues=16"]
            command = [sys.executable, "-m", "airbed", "run", *(f"--set=channel.{key}" for key in keys)]
            flags = ["--drops=20", "--iterations=5", "--seed=1", "--backend=memory", "--workers=1"]
            run = subprocess.Popen([*command, *flags, f"--out={folder}/run"], stdout=subprocess.DEVNULL)
            _, run.returncode, usage = os.wait4(run.pid, 0)
            if run.returncode:
                sys.exit("The run failed.")
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            print(
                f"{name}: {path.stat().st_size / 1e9:.2f} GB, peak {peak / 1e6:.0f} MB, "
                f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU"
            )


if __name__ == "__main__":
    main()
