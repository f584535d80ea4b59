"""A small file that declares a huge array is refused before any of it is read."""

import struct
import zlib
from zipfile import ZIP_BZIP2, ZIP_DEFLATED, ZipFile

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy.io import savemat
from scipy.sparse import csc_array

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.channels import FileChannels
from channel_server.files.describe import describe
from channel_server.files.formats import limits
from tests.support import gaussian

HUGE = (10**9, 4)
KEYS = {"variable": "gain_db", "axes": "bs,ue", "link": "uplink"}


def filled(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("gain_db", HUGE, "f8", chunks=(10**5, 4), fillvalue=-100)


def virtual(path):
    layout = h5py.VirtualLayout(HUGE, "f8")
    layout[:1] = h5py.VirtualSource(".", "part", (1, 4))
    with h5py.File(path, "w") as file:
        file["part"] = np.ones((1, 4))
        file.create_virtual_dataset("gain_db", layout)


def external(path):
    path.with_suffix(".raw").write_bytes(bytes(64))
    with h5py.File(path, "w") as file:
        file.create_dataset("gain_db", HUGE, "f8", external=path.with_suffix(".raw"))


def tiny_chunks(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("gain_db", (4000, 4000), "f8", chunks=(1, 1))


def huge_chunk(path):
    with h5py.File(path, "w") as file:
        file.create_dataset(
            "gain_db", (2, 2), "f8", maxshape=(None, 2), chunks=(10**8, 2), compression="gzip"
        )


def groups_twice_linked(path):
    with h5py.File(path, "w") as file:
        group = file
        for _ in range(40):
            group["b"] = group.create_group("a")
            group = group["a"]


def sources_twice_mapped(path):
    with h5py.File(path, "w") as file:
        file["15"] = np.ones(4)
        for level in reversed(range(15)):
            layout = h5py.VirtualLayout((4,) if level else (2, 2), "f8")
            for _ in range(4):
                layout[...] = h5py.VirtualSource(".", str(level + 1), (4,))
            file.create_virtual_dataset(str(level or "gain_db"), layout)


def octave_range(path):
    with h5py.File(path, "w") as file:
        file["gain_db/type"] = np.bytes_("range")
        file["gain_db/value"] = np.array((1, 1e12, 1), "f8,f8,f8")
        file["gain_db"].attrs["OCTAVE_NEW_FORMAT"] = 1


def v73_cell(path, shape=HUGE):
    with h5py.File(path, "w", userblock_size=512) as file:
        cell = file.create_dataset("gain_db", shape, h5py.ref_dtype, chunks=True)
        cell[0, 0] = cell.ref
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")


def v73_circle(path):
    v73_cell(path, (1, 1))


def v7(path, kind, shape, length):
    head = struct.pack("<12I8s", 14, length, 6, 8, kind, 0, 5, 8, *shape, 1, 7, b"gain_db")
    packed = zlib.compress(head)
    path.write_bytes(b"MATLAB".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


def v7_numbers(path):
    v7(path, 6, HUGE, 4 * 10**9)


def v7_cell(path):
    v7(path, 1, HUGE, 48)


def v7_long_cell(path):
    v7(path, 1, (1, 1), 4 * 10**9)


def v7_sparse(path):
    savemat(path, {"gain_db": csc_array(HUGE)})


def v4_sparse(path):
    savemat(path, {"gain_db": csc_array(HUGE)}, format="4")


def npy_header(path):
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": HUGE})


def npz(path, compression=ZIP_DEFLATED):
    with ZipFile(path, "w", compression) as archive:
        with archive.open("gain_db.npy", "w") as file:
            npy.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": HUGE})
            file.write(bytes(20_000))
        archive.filelist[0].file_size = 10**11


def npz_bzip2(path):
    npz(path, ZIP_BZIP2)


@pytest.mark.parametrize(
    ("write", "text"),
    [
        (filled, "has 4,000,000,000 values, and the limit"),
        (virtual, "values, and the limit"),
        (external, "cut short"),
        (tiny_chunks, "16,000,000 x 8 bytes in chunks"),
        (huge_chunk, "1,600,000,000 bytes in chunks"),
        (groups_twice_linked, "arrays, cells and groups"),
        (sources_twice_mapped, "arrays, cells and groups"),
        (octave_range, "values, and the limit"),
        (v73_cell, "arrays, cells and groups"),
        (v73_circle, "lead in a circle|arrays, cells and groups"),
        (v7_numbers, "values, and the limit"),
        (v7_cell, "arrays, cells and groups"),
        (v7_long_cell, "over the limit"),
        (v7_sparse, "values, and the limit"),
        (v4_sparse, "values, and the limit"),
        (npy_header, "cut short"),
        (npz, "values, and the limit"),
        (npz_bzip2, "compressed in another way"),
    ],
)
def test_it_is_refused_as_channels_and_as_set_ups(tmp_path, monkeypatch, write, text):
    monkeypatch.setattr(limits, "_MOST_ARRAYS", 100)
    path = tmp_path / "small.mat"
    write(path)
    for spec in (ChannelFile(str(path), **KEYS), ChannelFile(str(path), setups=True)):
        with pytest.raises(BadInput, match=text):
            describe(spec)


def test_a_huge_array_that_is_not_read_does_no_harm(tmp_path):
    filled(tmp_path / "h.h5")
    with h5py.File(tmp_path / "h.h5", "a") as file:
        file["h"] = np.full((2, 3), 1j)
    assert describe(ChannelFile(str(tmp_path / "h.h5"), **KEYS | {"variable": "h"})).ues == 3


def test_values_that_take_up_room_are_read_however_many(save, any_format, monkeypatch):
    monkeypatch.setattr(limits, "_FREE_VALUES", 1)
    path = save(any_format, h=gaussian(np.random.default_rng(0), 100, 100))
    assert describe(ChannelFile(path, axes="bs,ue", link="uplink")).ues == 100


def test_the_files_that_it_links_to_count_for_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_FREE_VALUES", 1)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("gain_db", data=np.full((500, 500), -90, "i1"), external=tmp_path / "raw")
    assert describe(ChannelFile(str(tmp_path / "h.h5"), setups=True)).ues == 500


def test_zeros_for_missing_paths_count_as_values(save):
    links = {f"h{n}": np.ones(1 if n else 200_000, "c8") for n in range(100)}
    with pytest.raises(BadInput, match="20,000,000 values"):
        describe(ChannelFile(save("compressed.npz", **links), "h*", axes="ue,path", link="uplink"))


def test_too_many_drops_or_axes(tmp_path, save):
    npy.open_memmap(tmp_path / "h.npy", "w+", "i1", (limits.MOST_DROPS + 1,))
    with pytest.raises(BadInput, match="combinations of drop, time and subcarrier"):
        FileChannels(ChannelFile(str(tmp_path / "h.npy"), axes="drop", link="uplink"))
    with pytest.raises(BadInput, match="has 60 axes"):
        FileChannels(ChannelFile(save("npy", h=np.ones((1,) * 60)), axes="drop,bs,ue,time", link="uplink"))
