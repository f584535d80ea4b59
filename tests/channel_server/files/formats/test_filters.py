"""HDF5 files that need a compression filter. They are read in children, for this process has the filters."""

import os
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from tests.support import airbed, rates, rates_of, same

H = 1e-5 * (
    np.arange(3 * 2 * 2 * 4 * 2).reshape(3, 2, 2, 4, 2) % 7 + 1.0
)  # a filter skips what it cannot shrink
AXES = "drop,bs,ue,bs_ant,ue_ant"
KINDS = "plain.h5", "matlab.mat", "netcdf.nc", "virtual.h5"
READ = """
import sys
from contextlib import ExitStack
from pathlib import Path
from airlink.errors import BadInput
from channel_server.files.formats.opening import open_file, reading

for path in map(Path, sys.argv[1:]):
    try:
        with ExitStack() as cleanup, reading(path):
            array = open_file(path, cleanup).arrays["H"]
            print(float(array.read(tuple(slice(0, length) for length in array.shape))[2, 1, 0, 3, 1]))
    except BadInput as error:
        print(repr(str(error)))
"""


@pytest.fixture
def folder(tmp_path):
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file.create_dataset("H", data=H, **hdf5plugin.Zstd())
    with h5py.File(tmp_path / "matlab.mat", "w", userblock_size=512) as file:
        file.create_dataset("H", data=H.T, **hdf5plugin.Blosc()).attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "matlab.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File(tmp_path / "netcdf.nc", "w") as file:
        array = file.create_dataset("H", data=H, **hdf5plugin.BZip2())
        for axis, name in zip(array.dims, AXES.split(","), strict=True):
            file.create_dataset(name, (1,), "f4").make_scale()
            axis.attach_scale(file[name])
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    layout[:] = h5py.VirtualSource("plain.h5", "H", H.shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("H", layout)
    return tmp_path


def read(folder, *names, first=""):
    command = [sys.executable, "-c", first + READ, *names]
    options = {"env": os.environ | {"HDF5_PLUGIN_PATH": str(folder / "none")}, "timeout": 60}
    return subprocess.check_output(command, cwd=folder, text=True, **options).splitlines()


def test_with_the_package_they_are_read(folder):
    assert list(map(float, read(folder, *KINDS))) == [H[2, 1, 0, 3, 1]] * len(KINDS)


def test_without_it_the_message_names_it(folder):
    messages = read(folder, *KINDS, first="import sys; sys.modules['hdf5plugin'] = None")
    for message, number in zip(messages, (32015, 32001, 307, 32015), strict=True):
        assert f"filter {number}" in message and "pip install hdf5plugin" in message
        assert "damaged" not in message


def test_a_filter_that_the_package_lacks_is_told_from_damage(tmp_path):
    for name, number in (("unknown.h5", 511), ("broken.h5", "gzip")):
        with h5py.File(tmp_path / name, "w") as file:
            options = {"chunks": H.shape, "compression": number, "allow_unknown_filter": True}
            file.create_dataset("H", H.shape, "f8", **options).id.write_direct_chunk((0,) * 5, b"packed")
    unknown, broken = read(tmp_path, "unknown.h5", "broken.h5")
    assert "filter 511" in unknown and "hdf5plugin lacks it" in unknown and "damaged" not in unknown
    assert "damaged" in broken


@pytest.mark.system
def test_a_run_gets_the_same_channels_or_the_message(folder):
    np.save(folder / "h.npy", H)
    options = "--set=channel.file=plain.h5", f"--set=channel.axes={AXES}", "--set=channel.link=uplink"
    options += ('--set=channel.accept=["real", "snr"]',)
    airbed("run", *options, "--iterations=2", "--seed=7", "--out=run", cwd=folder)
    keys = {"channel.file": str(folder / "h.npy"), "channel.axes": AXES, "channel.link": "uplink"}
    keys["channel.accept"] = ["real", "snr"]
    same(rates(folder / "run"), rates_of(keys, bs=None, ues=None, iterations=2))

    (folder / "hdf5plugin.py").write_text("raise ImportError")
    done = airbed("run", *options, cwd=folder, status=2, env=os.environ | {"PYTHONPATH": str(folder)})
    assert "pip install hdf5plugin" in done.stderr and "damaged" not in done.stderr
