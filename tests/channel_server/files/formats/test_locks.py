"""HDF5 files open on a file system with no locks, and never while a program writes them."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.describe import describe
from tests.support import require

GAIN_DB = np.full((2, 3), -90.0)
NO_LOCKS = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int how) { errno = atoi(getenv("FLOCK_ERRNO")); return -1; }
"""
COMMAND = "from airlink.host.startup import start_command; start_command()"
READER = """
import sys
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.describe import describe
for path in sys.argv[1:]:
    try:
        print(describe(ChannelFile(path, setups=True)).mean_gain)
    except BadInput as problem:
        print(problem)
"""


def described(path):
    return describe(ChannelFile(str(path), setups=True))


def write_linked(folder):
    layout = h5py.VirtualLayout(GAIN_DB.shape, float)
    layout[...] = h5py.VirtualSource("plain.h5", "gain_db", GAIN_DB.shape)
    with h5py.File(folder / "plain.h5", "w") as file:
        file["gain_db"] = GAIN_DB
    with h5py.File(folder / "virtual.h5", "w") as file:
        file.create_virtual_dataset("gain_db", layout)
    with h5py.File(folder / "linked.h5", "w") as file:
        file["gain_db"] = h5py.ExternalLink("plain.h5", "gain_db")


@pytest.mark.system
@pytest.mark.parametrize(
    ("number", "setting", "first"),
    [(37, None, ""), (524, "TRUE", COMMAND), (38, "1", COMMAND), (95, "BEST_EFFORT", COMMAND)],
)
def test_with_a_flock_that_fails(tmp_path, number, setting, first):
    require(shutil.which("gcc"), "gcc")
    library = tmp_path / "no_locks.so"
    compiler = ["gcc", "-shared", "-fPIC", "-o", library, "-x", "c", "-"]
    subprocess.run(compiler, input=NO_LOCKS, text=True, check=True, timeout=60)
    write_linked(tmp_path)
    variables = os.environ | {"LD_PRELOAD": str(library), "FLOCK_ERRNO": str(number)}
    variables |= {"HDF5_USE_FILE_LOCKING": setting} if setting else {}

    def python(*words):
        options = {"cwd": tmp_path, "env": variables, "capture_output": True, "text": True, "timeout": 60}
        return subprocess.run([sys.executable, "-c", *words], **options)

    assert f"errno = {number}" in python("import h5py; h5py.File('plain.h5')").stderr
    with h5py.File(tmp_path / "half.h5", "w") as writer:
        writer.create_dataset("gain_db", (2, 2, 3), float)[0] = GAIN_DB
        writer.flush()
        done = python(first + READER, "plain.h5", "virtual.h5", "linked.h5", "half.h5")
    *gains, refusal = done.stdout.splitlines()
    assert list(map(float, gains)) == pytest.approx([2e-9] * 3, abs=0)
    assert "still writing" in refusal


@pytest.mark.parametrize(("locking", "text"), [(True, "is locked"), (False, "still writing")])
@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_a_file_that_is_being_written(tmp_path, libver, locking, text):
    with h5py.File(tmp_path / "s.h5", "w", libver=libver, locking=locking) as writer:
        writer["gain_db"] = GAIN_DB
        writer.flush()
        with pytest.raises(BadInput, match=text):
            described(tmp_path / "s.h5")
    assert described(tmp_path / "s.h5").ues == 3


@pytest.mark.parametrize("name", ["virtual.h5", "linked.h5"])
def test_a_linked_file_that_its_writer_never_closed(tmp_path, name):
    write_linked(tmp_path)
    with h5py.File(tmp_path / "plain.h5", "a"):
        unfinished = (tmp_path / "plain.h5").read_bytes()
    (tmp_path / "plain.h5").write_bytes(unfinished)
    with pytest.raises(BadInput, match=r"plain\.h5 may be incomplete"):
        described(tmp_path / name)


def test_a_file_that_this_program_reads_too(tmp_path):
    write_linked(tmp_path)
    with h5py.File(tmp_path / "plain.h5"):
        assert described(tmp_path / "plain.h5").ues == 3


def test_an_error_of_the_system_is_named(tmp_path):
    Path(tmp_path, "s.h5").symlink_to("s.h5")
    with pytest.raises(BadInput, match=f"the system cannot read .*: {os.strerror(errno.ELOOP)}"):
        described(tmp_path / "s.h5")
